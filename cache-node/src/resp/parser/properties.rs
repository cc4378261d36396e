//! What must hold for any input. The fuzz target and a seeded test both check it.

use super::{Excess, Limits, Malformed, Parsed, Parser};

/// Small, so that short inputs pass them.
const LIMITS: Limits = Limits { arguments: 6, argument_bytes: 24, request_bytes: 96 };

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Request(Vec<Vec<u8>>),
    Oversized(Excess),
    Malformed(Malformed),
}

/// What a connection makes of `input` when it arrives in these pieces.
pub fn events<'a>(pieces: impl IntoIterator<Item = &'a [u8]>, limits: &Limits) -> Vec<Event> {
    let (mut parser, mut buffer, mut events) = (Parser::default(), Vec::new(), Vec::new());
    for piece in pieces {
        buffer.extend_from_slice(piece);
        loop {
            let (consumed, parsed) = match parser.parse(&buffer, limits) {
                Ok(step) => step,
                Err(malformed) => {
                    events.push(Event::Malformed(malformed));
                    return events;
                }
            };
            assert_eq!(consumed == 0, matches!(parsed, Parsed::Incomplete), "no progress");
            match parsed {
                Parsed::Request(request) => {
                    assert!(request.count() > 0 && Some(&request[0]) == request.from(0).next());
                    events.push(Event::Request(request.from(0).map(<[u8]>::to_vec).collect()));
                }
                Parsed::Oversized(excess) => events.push(Event::Oversized(excess)),
                Parsed::Skipped => {}
                Parsed::Incomplete => break,
            }
            buffer.drain(..consumed);
        }
        let is_array = buffer.first() == Some(&b'*');
        assert!(!is_array || buffer.len() < limits.request_bytes + 32, "too much is held");
    }
    events
}

/// The parser does not panic, does not care how its input is split, and reads back each request
/// that it found when that is sent as an array or as a quoted line.
pub fn check(input: &[u8]) {
    let whole = events([input], &LIMITS);
    for size in [1, 2 + input.len() % 11] {
        assert_eq!(events(input.chunks(size), &LIMITS), whole, "in pieces of {size}");
    }
    let unlimited =
        Limits { arguments: usize::MAX, argument_bytes: usize::MAX, request_bytes: usize::MAX / 2 };
    for event in whole.chunks(1) {
        let [Event::Request(words)] = event else { continue };
        let (mut array, mut line) = (format!("*{}\r\n", words.len()).into_bytes(), String::new());
        for word in words {
            array.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
            line += &format!("\"{}\" ", word.escape_ascii());
        }
        assert_eq!(events([&array[..]], &unlimited), event);
        assert_eq!(events([line.as_bytes(), b"\n"], &unlimited), event);
    }
}
