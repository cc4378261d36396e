//! What a conditional write makes of the value that it read (rule 12).

use bytes::Bytes;

use crate::{Error, Micros, Mutation, Version};

/// A write that depends on its key's value. Times to live count from the time of the read.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Change {
    /// `None` stands for an absent key on either side.
    CompareAndSet { expected: Option<Bytes>, value: Option<Bytes>, ttl: Option<Micros> },
    /// Keeps the expiry. An absent key counts as zero.
    Increment(i64),
    /// Changes or removes the expiry of a present key.
    Expire(Option<Micros>),
    /// Writes what the store has, so that every cache takes it.
    Invalidate,
}

impl Change {
    /// The mutation to propose, given a fresh read at `time`. `None` if there is nothing to write.
    pub fn decide(
        &self,
        key: &Bytes,
        current: &Version,
        time: Micros,
    ) -> Result<Option<Mutation>, Error> {
        let present = current.value_at(time);
        let kept_expiry = present.and(current.expires_at);
        let from_now = |ttl: &Option<Micros>| ttl.map(|ttl| time + ttl);
        let (value, expires_at) = match self {
            Self::CompareAndSet { expected, .. } if expected.as_ref() != present => {
                return Ok(None);
            }
            Self::CompareAndSet { value, ttl, .. } => {
                (value.clone(), value.as_ref().and(from_now(ttl)))
            }
            Self::Increment(step) => {
                (Some(incremented(present, *step)?.to_string().into()), kept_expiry)
            }
            Self::Expire(_) if present.is_none() => return Ok(None),
            Self::Expire(ttl) => (present.cloned(), from_now(ttl)),
            Self::Invalidate => (present.cloned(), kept_expiry),
        };
        Ok(Some(Mutation { key: key.clone(), value, expires_at }))
    }
}

/// An absent value counts as zero.
pub fn incremented(value: Option<&Bytes>, step: i64) -> Result<i64, Error> {
    let number = value.map_or(Some(0), |text| parse_integer(text)).ok_or(Error::NotAnInteger)?;
    number.checked_add(step).ok_or(Error::Overflow)
}

/// Reads an integer in its one canonical form, as Redis does: no sign but `-`, no leading zero.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}
