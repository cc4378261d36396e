//! The language of `clients/scenarios/scenarios.txt`.

use std::collections::HashMap;

use bytes::Bytes;
use causalmesh_test_servers::wait_until;
use percent_encoding::percent_decode_str;

use crate::{runner::Runner, rust_runner::Words};

pub struct Script {
    runner: Runner,
    /// What every `connect` starts with.
    settings: String,
    /// What `@` stands for.
    pub key_prefix: String,
    variables: HashMap<String, String>,
}

impl Script {
    pub fn new(runner: Runner, settings: String) -> Self {
        Self { runner, settings, key_prefix: String::new(), variables: HashMap::new() }
    }

    pub fn define(&mut self, name: &str, value: impl ToString) {
        self.variables.insert(name.into(), value.to_string());
    }

    /// Runs lines, and panics at one that gets another reply than it gives.
    pub async fn run(&mut self, lines: &str) {
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" -> ").unwrap_or((line, ""));
            if let Some(command) = command.strip_prefix("until ") {
                wait_until(line, async || {
                    let reply = self.send(command).await;
                    self.fits(&reply, expected)
                })
                .await;
                continue;
            }
            let reply = self.send(command).await;
            let shown: Vec<_> =
                reply.iter().map(|word| word.slice(..word.len().min(500))).collect();
            assert!(self.fits(&reply, expected), "{}\n{line}\ngot {shown:?}", self.key_prefix);
        }
    }

    /// The results of a command that must succeed, with spaces between them.
    pub async fn ask(&mut self, command: &str) -> String {
        let reply = self.send(command).await;
        assert_eq!(reply[0], "ok", "{command}: {reply:?}");
        String::from_utf8(reply[1..].join(&b' ')).unwrap()
    }

    /// The text of a command's error, which must be of this kind.
    pub async fn error(&mut self, command: &str, kind: &str) -> String {
        let reply = self.send(command).await;
        assert!(
            reply.len() == 3 && reply[0] == "error" && reply[1] == kind,
            "{command}: {reply:?}"
        );
        String::from_utf8_lossy(&reply[2]).into()
    }

    async fn send(&mut self, command: &str) -> Words {
        let command = match command.strip_prefix("connect") {
            Some(settings) => format!("connect {}{settings}", self.settings),
            None => command.into(),
        };
        let words = spread(&command).iter().map(|word| self.expand(word)).collect();
        self.runner.ask(words).await
    }

    fn fits(&mut self, reply: &[Bytes], expected: &str) -> bool {
        if let Some(kind) = expected.strip_prefix("error ") {
            return reply[0] == "error" && reply[1] == kind;
        }
        let patterns = spread(expected);
        reply[0] == "ok"
            && reply.len() == patterns.len() + 1
            && reply[1..].iter().zip(&patterns).all(|(word, it)| self.word_fits(word, it))
    }

    fn word_fits(&mut self, word: &Bytes, pattern: &str) -> bool {
        let text = || String::from_utf8_lossy(word);
        if let Some(unwanted) = pattern.strip_prefix('!') {
            return *word != self.expand(unwanted);
        }
        if let Some((least, most)) = pattern.split_once("..") {
            let range = least.parse::<i64>().unwrap()..=most.parse().unwrap();
            return text().parse().is_ok_and(|number| range.contains(&number));
        }
        if let Some(name) = pattern.strip_prefix('$') {
            self.variables.entry(name.into()).or_insert_with(|| text().into());
        }
        *word == self.expand(pattern)
    }

    fn expand(&self, word: &str) -> Bytes {
        if word == "\"\"" {
            return Bytes::new();
        }
        if let Some((text, count)) = word.split_once('*') {
            return text.as_bytes().repeat(count.parse().unwrap()).into();
        }
        let mut parts = word.split('$');
        let mut text = parts.next().unwrap().to_owned();
        for part in parts {
            let end = part.find(|c: char| !c.is_ascii_lowercase()).unwrap_or(part.len());
            text += &self.variables[&part[..end]];
            text += &part[end..];
        }
        if let Some(key) = text.strip_prefix('@') {
            text = format!("{}{key}", self.key_prefix);
        }
        percent_decode_str(&text).collect()
    }

    /// Forgets what replies have defined.
    pub fn clear_variables(&mut self) {
        self.variables.clear();
    }
}

/// The words of a line, with each `word#N` as N of them.
fn spread(line: &str) -> Vec<String> {
    let words = line.split_whitespace().flat_map(|word| {
        let Some((word, count)) = word.split_once('#') else { return vec![word.to_owned()] };
        let nth = |n| if word.starts_with('@') { format!("{word}{n}") } else { word.to_owned() };
        (0..count.parse::<usize>().unwrap()).map(nth).collect()
    });
    words.collect()
}
