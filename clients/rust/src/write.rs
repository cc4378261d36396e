//! One key's part in a write.

use std::time::Duration;

use causalmesh_proto::v1::Entry;

use crate::{Bytes, Error, Result};

const MAX_TTL: Duration = Duration::from_secs(36_525 * 86_400);

/// One key's part in [`Session::write`](crate::Session::write).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    key: Bytes,
    value: Option<Bytes>,
    ttl: Option<Duration>,
}

impl Write {
    /// Sets a key, with no expiry.
    pub fn set(key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Self {
        Self { value: Some(value.into()), ..Self::delete(key) }
    }

    /// Sets a key that expires after `ttl`.
    pub fn set_with_ttl(key: impl AsRef<[u8]>, value: impl Into<Bytes>, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..Self::set(key, value) }
    }

    /// Deletes a key.
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self { key: owned(key), value: None, ttl: None }
    }

    pub(crate) fn into_entry(self) -> Result<Entry> {
        Ok(Entry { key: self.key, value: self.value, ttl_ms: ttl_ms(self.ttl)? })
    }
}

pub(crate) fn owned(key: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(key.as_ref())
}

/// On the wire zero means no expiry, so a short time must not be rounded down to it.
pub(crate) fn ttl_ms(ttl: Option<Duration>) -> Result<u64> {
    match ttl {
        None => Ok(0),
        Some(ttl) if ttl.is_zero() || ttl > MAX_TTL => Err(Error::InvalidRequest(format!(
            "the time to live is {ttl:?}: give more than zero and at most 100 years"
        ))),
        Some(ttl) => Ok(ttl.as_nanos().div_ceil(1_000_000) as u64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_time_to_live_turns_into_for_ever() {
        assert_eq!(ttl_ms(Some(Duration::from_nanos(1))), Ok(1));
        assert_eq!(ttl_ms(Some(Duration::from_secs(10))), Ok(10_000));
        for ttl in [Duration::ZERO, Duration::MAX] {
            assert!(matches!(ttl_ms(Some(ttl)), Err(Error::InvalidRequest(_))));
        }
    }
}
