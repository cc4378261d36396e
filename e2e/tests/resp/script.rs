//! Random commands, good and bad, whose replies do not depend on when they are run.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

/// A word in lower case stands for a choice, and one that ends in `*` for up to three.
#[rustfmt::skip]
const COMMANDS: &[&str] = &[
    "GET key", "GET key", "MGET key key*", "EXISTS key key*", "STRLEN key", "TYPE key",
    "SET key value", "SET key value", "SET key value option*", "SET key value option*",
    "SETEX key seconds value", "PSETEX key millis value", "SETNX key value",
    "MSET key value", "MSET key value key value key value", "MSET key value key",
    "GETDEL key", "GETEX key", "GETEX key option", "GETEX key option*", "GETEX key PERSIST",
    "DEL key key*", "UNLINK key",
    "INCR key", "DECR key", "INCRBY key step", "DECRBY key step",
    "EXPIRE key seconds guard*", "PEXPIRE key millis guard", "EXPIRE key seconds",
    "EXPIREAT key date guard", "PEXPIREAT key instant guard*", "PERSIST key",
    "TTL key", "PTTL key", "EXPIRETIME key", "PEXPIRETIME key",
    "PING value*", "ECHO value", "SELECT 0", "SELECT x",
    "MULTI", "MULTI", "EXEC", "EXEC", "EXEC", "DISCARD",
];

/// CausalMesh refuses these between `MULTI` and `EXEC`.
#[rustfmt::skip]
const OUTSIDE_BLOCKS: &[&str] = &[
    "KEYS pattern", "KEYS pattern", "KEYS pattern", "SCAN 0 COUNT 1000 MATCH pattern",
    "SCAN 0 TYPE hash COUNT 1000", "SCAN 0 COUNT 0", "SCAN x", "SCAN 0 MATCH", "FLUSHDB guard",
    "CLIENT SETNAME value", "CLIENT GETNAME", "CLIENT ID 1", "WAIT 0 -1", "WAIT 0 x", "WAIT 0 1", "AUTH value*",
    "HELLO 4", "HELLO x", "HELLO 3 SETNAME", "CONFIG GET TimeOu?", "CONFIG GET", "COMMAND INFO x",
];

const KEYS: &[&str] = &["a", "b", "ab", "a*", "[b]", "a\\", "-", "é\r\n\0"];
#[rustfmt::skip]
const VALUES: &[&str] = &[
    "", "0", "7", "-3", "text", "a b", "\r\n\0", "007", "+1", "-0", " 1", "1.5",
    "9223372036854775807", "-9223372036854775808", "9223372036854775808",
];
const STEPS: &[&str] =
    &["1", "5", "-2", "0", "x", "", "1.0", "9223372036854775807", "-9223372036854775808"];
const OPTIONS: &[&str] = &[
    "NX",
    "XX",
    "GET",
    "KEEPTTL",
    "PERSIST",
    "EX seconds",
    "PX millis",
    "EXAT date",
    "PXAT instant",
];
const BAD_TIMES: &[&str] = &["0", "-1", "x", "1.5", "-9223372036854775808", "99999999999999999999"];
const PATTERN_PARTS: &[&str] =
    &["*", "*", "?", "a", "b", "[", "]", "^", "-", "\\", "[a-c]", "[^a]"];

pub struct Script {
    random: StdRng,
    /// Every time to live is used once, so that `GT` and `LT` never compare two close ends.
    lifetimes: u64,
    may_be_in_block: bool,
}

impl Script {
    pub fn new(seed: u64) -> Self {
        Self { random: StdRng::seed_from_u64(seed), lifetimes: 0, may_be_in_block: false }
    }

    pub fn pipeline(&mut self) -> Vec<Vec<String>> {
        let len = if self.random.random() { 1 } else { self.random.random_range(2..30) };
        (0..len).map(|_| self.command()).collect()
    }

    fn command(&mut self) -> Vec<String> {
        let template = match self.random.random_range(0..200) {
            0 if !self.may_be_in_block => "FLUSHDB",
            1..30 if !self.may_be_in_block => self.pick(OUTSIDE_BLOCKS),
            _ => self.pick(COMMANDS),
        };
        let mut words = self.expand(template);
        if COMMANDS.contains(&template) && self.random.random_ratio(1, 40) {
            if words.len() > 1 && self.random.random() {
                words.pop();
            } else {
                words.push("extra".into());
            }
        }
        match &words.join(" ")[..] {
            "MULTI" => self.may_be_in_block = true,
            "EXEC" | "DISCARD" => self.may_be_in_block = false,
            _ => {}
        }
        if self.random.random() {
            words[0].make_ascii_lowercase();
        }
        words
    }

    fn expand(&mut self, template: &str) -> Vec<String> {
        let mut words = Vec::new();
        for word in template.split(' ') {
            let (word, count) = match word.strip_suffix('*') {
                Some(word) => (word, self.random.random_range(0..=3)),
                None => (word, 1),
            };
            (0..count).for_each(|_| words.extend(self.choose(word)));
        }
        words
    }

    fn choose(&mut self, word: &str) -> Vec<String> {
        let is_time = ["seconds", "millis", "date", "instant"].contains(&word);
        vec![match word {
            _ if is_time && self.random.random_ratio(1, 6) => self.pick(BAD_TIMES).into(),
            "seconds" | "millis" if self.random.random_ratio(1, 20) => i64::MAX.to_string(),
            "seconds" => self.lifetime().to_string(),
            "millis" => (self.lifetime() * 1000).to_string(),
            "date" => self.pick(&["1", "4000000000", "4000001000", "9223372036854776"]).into(),
            "instant" => {
                self.pick(&["1", "4000000000000", "4000001000499", "4000001000500"]).into()
            }
            "key" => self.pick(KEYS).into(),
            "value" => self.pick(VALUES).into(),
            "step" => self.pick(STEPS).into(),
            "guard" => self.pick(&["NX", "XX", "GT", "gt", "LT", "lt", "NO"]).into(),
            "pattern" => {
                (0..self.random.random_range(0..5)).map(|_| self.pick(PATTERN_PARTS)).collect()
            }
            "option" => {
                let option = self.pick(OPTIONS);
                return self.expand(option);
            }
            literal => literal.into(),
        }]
    }

    /// In seconds, at least 1,000 from any other.
    fn lifetime(&mut self) -> u64 {
        self.lifetimes += 1;
        (1000 + self.lifetimes * 7919 % 1_000_003) * 1000
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.random).unwrap()
    }
}
