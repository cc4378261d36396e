use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{
    properties::{Event, check, events},
    *,
};

const LIMITS: Limits = Limits { arguments: 3, argument_bytes: 8, request_bytes: 36 };

fn parse(input: &str) -> Vec<Event> {
    check(input.as_bytes());
    events([input.as_bytes()], &LIMITS)
}

fn request(words: &[&str]) -> Event {
    Event::Request(words.iter().map(|word| word.as_bytes().to_vec()).collect())
}

#[test]
fn inline_words_are_unquoted() {
    assert_eq!(
        parse(concat!(r#" set  a"b c" "\x41\xZ\n\"" 'it\'s\n' '' "#, "\r\n")),
        [request(&["set", "ab c", "AxZ\n\"", "it's\\n", ""])]
    );
}

#[test]
fn each_kind_of_damage_is_named() {
    for (input, malformed) in [
        ("*x\r\n", Malformed::Count),
        ("*\r\n", Malformed::Count),
        ("*1\n", Malformed::Count),
        ("*2147483648\r\n", Malformed::Count),
        ("*111111111111111111111111", Malformed::Count),
        ("*1\r\n$-1\r\n", Malformed::Length),
        ("*1\r\n$536870913\r\n", Malformed::Length),
        ("*1\r\n$99999999999999999999\r\n", Malformed::Length),
        ("*1\r\n:1\r\n", Malformed::NotBulk(b':')),
        ("*1\r\n$1\r\nab\r\n", Malformed::Unterminated),
        ("get \"a\n", Malformed::Quotes),
        ("get 'a'b\n", Malformed::Quotes),
        (&"a".repeat(MAX_INLINE_BYTES), Malformed::LongInline),
    ] {
        assert_eq!(parse(input), [Event::Malformed(malformed)], "{input:?}");
    }
}

#[test]
fn a_declared_size_past_a_limit_is_refused_before_any_allocation() {
    for (input, expected) in [
        ("*2147483647\r\n", Excess::Arguments(i32::MAX as usize)),
        ("*1\r\n$536870912\r\n", Excess::ArgumentBytes(512 << 20)),
    ] {
        let mut parser = Parser::default();
        let parsed = parser.parse(input.as_bytes(), &LIMITS);
        assert!(matches!(parsed, Ok((_, Parsed::Oversized(excess))) if excess == expected));
        assert_eq!((parser.spans.capacity(), parser.unquoted.capacity()), (0, 0));
    }
}

#[test]
fn no_part_of_an_oversized_request_is_taken_for_a_command() {
    let quit = "$6\r\nQUIT\r\n\r\n";
    for (input, excess) in [
        (format!("*4\r\n{}", quit.repeat(4)), Excess::Arguments(4)),
        (format!("*2\r\n$9\r\nFLUSHDB\r\n\r\n{quit}"), Excess::ArgumentBytes(9)),
        (format!("*3\r\n{}", quit.repeat(3)), Excess::RequestBytes(40)),
    ] {
        assert_eq!(parse(&(input + "PING\n")), [Event::Oversized(excess), request(&["PING"])]);
    }
}

#[test]
fn random_input_keeps_the_properties() {
    let pieces = [
        "*",
        "$",
        "-",
        "0",
        "1",
        "3",
        "30",
        "\r\n",
        "\r",
        "\n",
        " ",
        "\"",
        "'",
        "\\",
        "\\x",
        "a",
        "*1\r\n",
        "*2\r\n",
        "*7\r\n",
        "$1\r\na\r\n",
        "$0\r\n\r\n",
        "$25\r\n",
        "é",
    ];
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..20_000 {
        let count = random.random_range(1..30);
        let input: String = (0..count).map(|_| *pieces.choose(&mut random).unwrap()).collect();
        check(input.as_bytes());
    }
}
