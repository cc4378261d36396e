//! Sizes and durations.

use std::time::Duration;

/// Why a size or duration cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuantityError {
    #[error(
        "{0:?} is not a size: write a number of bytes, or a number and a unit, as in 512Mi, 512MB or 1.5Gi"
    )]
    Size(String),
    #[error("{0:?} is not a duration: write a number and a unit, as in 500ms, 90s, 1.5h or 2m30s")]
    Duration(String),
}

/// Reads a number of bytes. As in Kubernetes, `Ki`, `Mi` and `Gi` are powers of 1024 and `k`, `M`
/// and `G` are powers of 1000. Case and a final `B` do not matter.
pub fn parse_size(text: &str) -> Result<u64, QuantityError> {
    let size = unquote(text).parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    // The parser saturates.
    size.filter(|&bytes| bytes < u64::MAX).ok_or_else(|| QuantityError::Size(text.to_owned()))
}

/// Reads a duration. Only zero may go without a unit.
pub fn parse_duration(text: &str) -> Result<Duration, QuantityError> {
    let refused = || QuantityError::Duration(text.to_owned());
    // The parser takes "5M" for five months, where people mean minutes.
    humantime::parse_duration(&unquote(text).to_ascii_lowercase()).map_err(|_| refused())
}

fn unquote(text: &str) -> &str {
    text.trim().trim_matches(['"', '\''])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("512Mi", 512 << 20),
            ("512 MiB", 512 << 20),
            ("512MB", 512_000_000),
            ("1.5g", 1_500_000_000),
            ("1.5Gi", 3 << 29),
            (" \"1024\"\r\n", 1024),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "-1Mi", "lots", "1,5Gi", "12Xi", "99999999999999999999Gi"] {
            assert_eq!(parse_size(text), Err(QuantityError::Size(text.into())));
        }
    }

    #[test]
    fn durations_are_read_as_people_type_them() {
        for (text, millis) in
            [("90s", 90_000), ("2m30s", 150_000), ("1.5h", 5_400_000), ("5M", 300_000), ("0", 0)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "90", "-1s", "soon"] {
            assert_eq!(parse_duration(text), Err(QuantityError::Duration(text.into())));
        }
    }
}
