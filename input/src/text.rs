//! Small text files.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const MAX_FILE_BYTES: u64 = 4 << 20;

/// Why a file cannot be read. No message repeats what the file holds.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot read {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{} is larger than 4 MiB: check that it is the right file", .0.display())]
    TooLarge(PathBuf),
    #[error("{} is not UTF-8 or UTF-16 text: save it as UTF-8", .0.display())]
    Encoding(PathBuf),
    #[error("{} is empty", .0.display())]
    Empty(PathBuf),
}

/// Reads a file of at most 4 MiB.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, TextError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| TextError::Io { path: path.into(), cause })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(TextError::TooLarge(path.into()));
    }
    Ok(bytes)
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. All line ends become `\n`.
pub fn read_text(path: &Path) -> Result<String, TextError> {
    let bytes = read_bytes(path)?;
    let (encoding, mark_len) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_len..]);
    let text =
        text.filter(|text| !text.contains('\0')).ok_or_else(|| TextError::Encoding(path.into()))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The lines of a password, token or URL file that are not blank, trimmed. There is at least one.
pub fn read_lines(path: &Path) -> Result<Vec<String>, TextError> {
    let text = read_text(path)?;
    let lines: Vec<_> =
        text.lines().map(str::trim).filter(|line| !line.is_empty()).map(String::from).collect();
    if lines.is_empty() { Err(TextError::Empty(path.into())) } else { Ok(lines) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines_of(bytes: &[u8]) -> Result<Vec<String>, TextError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read_lines(file.path())
    }

    #[test]
    fn every_common_encoding_gives_the_same_lines() {
        for text in ["né\nb", "\u{feff}né\r\nb\r\n", "né \r\rb\n\n"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(lines_of(bytes).unwrap(), ["né", "b"]);
            }
        }
    }

    #[test]
    fn what_cannot_be_read_is_named() {
        assert!(matches!(lines_of(b"n\xe9"), Err(TextError::Encoding(_))));
        assert!(matches!(lines_of(b" \r\n"), Err(TextError::Empty(_))));
        assert!(matches!(lines_of(&vec![b'a'; 5 << 20]), Err(TextError::TooLarge(_))));
    }
}
