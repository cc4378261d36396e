//! The words of a command that is typed as one line, quoted as `redis-cli` quotes them.

use std::ops::Range;

/// Appends each word to `words`, and its place there to `spans`. `None` if a quote is left open, or
/// is closed in the middle of a word.
pub fn split(mut line: &[u8], words: &mut Vec<u8>, spans: &mut Vec<Range<usize>>) -> Option<()> {
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(());
        }
        let start = words.len();
        let is_bare = |byte: &&u8| !byte.is_ascii_whitespace() && !matches!(byte, b'"' | b'\'');
        words.extend(line.iter().take_while(is_bare));
        line = &line[words.len() - start..];
        if let [quote @ (b'"' | b'\''), quoted @ ..] = line {
            line = unquote(quoted, *quote, words)?;
            line.first().is_none_or(u8::is_ascii_whitespace).then_some(())?;
        }
        spans.push(start..words.len());
    }
}

/// Returns what follows the closing quote.
fn unquote<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match (quote, text) {
            (b'"', [b'\\', escaped @ ..]) => unescape(escaped)?,
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(text: &[u8]) -> Option<(u8, &[u8])> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let [b'x', high, low, rest @ ..] = text
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return Some(((high * 16 + low) as u8, rest));
    }
    let (letter, rest) = text.split_first()?;
    let byte = match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 0x07,
        b'b' => 0x08,
        other => *other,
    };
    Some((byte, rest))
}
