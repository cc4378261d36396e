//! What each command on keys does, as Redis defines it.

use bytes::Bytes;
use causalmesh_protocol::{Error, Micros, incremented, limits::MAX_TTL};

use super::view::{Entry, Keys};
use crate::resp::reply::Reply;

#[derive(Clone, Debug)]
pub(in crate::resp) enum Op {
    /// Needs no key: a `PING`, or an error in a command's arguments.
    Reply(Reply),
    Query(Bytes, Query),
    GetMany(Vec<Bytes>),
    Exists(Vec<Bytes>),
    /// With `if_present`, it happens only if the key's presence is that.
    Set {
        key: Bytes,
        value: Bytes,
        lifetime: Lifetime,
        if_present: Option<bool>,
        reply: SetReply,
    },
    SetMany(Vec<(Bytes, Bytes)>),
    Delete(Vec<Bytes>),
    GetAndDelete(Bytes),
    /// Redis reports a bad time only if the key is there.
    GetAndExpire(Bytes, Result<Lifetime, Reply>),
    Increment(Bytes, i64),
    Expire(Bytes, Expiry, ExpiryGuard),
    Persist(Bytes),
    /// The commands between `MULTI` and `EXEC`.
    Block(Vec<Op>),
}

#[derive(Clone, Copy, Debug)]
pub(in crate::resp) enum Query {
    Value,
    Length,
    Type,
    TimeToLive(Unit),
    ExpiryTime(Unit),
}

/// In milliseconds.
#[derive(Clone, Copy, Debug)]
pub(in crate::resp) enum Unit {
    Seconds = 1000,
    Milliseconds = 1,
}

/// In milliseconds: from now, or from the Unix epoch.
#[derive(Clone, Copy, Debug)]
pub(in crate::resp) enum Expiry {
    In(i64),
    At(i64),
}

#[derive(Clone, Copy, Debug)]
pub(in crate::resp) enum Lifetime {
    Endless,
    Unchanged,
    Until(Expiry),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::resp) enum SetReply {
    Status,
    Count,
    OldValue,
}

/// The options `NX`, `XX`, `GT` and `LT`.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::resp) struct ExpiryGuard {
    pub if_endless: bool,
    pub if_expiring: bool,
    pub if_later: bool,
    pub if_sooner: bool,
}

impl Op {
    pub(super) fn apply(&self, keys: &mut impl Keys) -> Reply {
        let time = keys.time();
        let value_of = |entry: Option<Entry>| Reply::value(entry.map(|entry| entry.value));
        match self {
            Self::Reply(reply) => reply.clone(),
            Self::Query(key, query) => query.answer(keys.get(key), time),
            Self::GetMany(names) => {
                Reply::Array(names.iter().map(|key| value_of(keys.get(key))).collect())
            }
            Self::Exists(names) => {
                Reply::count(names.iter().filter_map(|key| keys.get(key)).count())
            }
            Self::Set { key, value, lifetime, if_present, reply } => {
                let old = if self.is_plain_set() { None } else { keys.get(key) };
                let is_set = if_present.is_none_or(|wanted| wanted == old.is_some());
                if is_set {
                    let expires_at = lifetime.end(old.as_ref(), time);
                    keys.put(key, Some(Entry { value: value.clone(), expires_at }));
                }
                match reply {
                    SetReply::Status if is_set => Reply::OK,
                    SetReply::Status => Reply::Null,
                    SetReply::Count => Reply::Integer(is_set.into()),
                    SetReply::OldValue => value_of(old),
                }
            }
            Self::SetMany(pairs) => {
                for (key, value) in pairs {
                    keys.put(key, Some(Entry { value: value.clone(), expires_at: None }));
                }
                Reply::OK
            }
            Self::Delete(names) => {
                Reply::count(names.iter().filter_map(|key| take(keys, key)).count())
            }
            Self::GetAndDelete(key) => value_of(keys.get(key).inspect(|_| keys.put(key, None))),
            Self::GetAndExpire(key, lifetime) => match (keys.get(key), lifetime) {
                (Some(_), Err(error)) => error.clone(),
                (Some(old), Ok(lifetime)) => {
                    set_end(keys, key, &old, lifetime.end(Some(&old), time));
                    Reply::Bulk(old.value)
                }
                (None, _) => Reply::Null,
            },
            Self::Increment(key, step) => {
                increment(keys, key, *step).map_or_else(Reply::from, Reply::Integer)
            }
            Self::Expire(key, expiry, guard) => {
                let end = expiry.end(time);
                let old = keys.get(key).filter(|old| guard.allows(old.expires_at, end));
                Reply::Integer(old.map(|old| set_end(keys, key, &old, Some(end))).is_some().into())
            }
            Self::Persist(key) => {
                let old = keys.get(key).filter(|old| old.expires_at.is_some());
                Reply::Integer(old.map(|old| set_end(keys, key, &old, None)).is_some().into())
            }
            Self::Block(ops) => Reply::Array(ops.iter().map(|op| op.apply(keys)).collect()),
        }
    }

    /// A `SET` that does the same whatever its key holds.
    pub(super) fn is_plain_set(&self) -> bool {
        matches!(
            self,
            Self::Set {
                lifetime: Lifetime::Endless | Lifetime::Until(_),
                if_present: None,
                reply: SetReply::Status,
                ..
            }
        )
    }
}

/// Deletes even a key that the store lacks: a cache may have it still, if it was deleted behind us.
fn take(keys: &mut impl Keys, key: &Bytes) -> Option<Entry> {
    let old = keys.get(key);
    keys.put(key, None);
    old
}

fn set_end(keys: &mut impl Keys, key: &Bytes, old: &Entry, expires_at: Option<Micros>) {
    if expires_at != old.expires_at {
        keys.put(key, Some(Entry { value: old.value.clone(), expires_at }));
    }
}

fn increment(keys: &mut impl Keys, key: &Bytes, step: i64) -> Result<i64, Error> {
    let old = keys.get(key);
    let sum = incremented(old.as_ref().map(|old| &old.value), step)?;
    let expires_at = old.and_then(|old| old.expires_at);
    keys.put(key, Some(Entry { value: sum.to_string().into(), expires_at }));
    Ok(sum)
}

impl Query {
    fn answer(self, entry: Option<Entry>, time: Micros) -> Reply {
        let end = entry.as_ref().map(|entry| entry.expires_at);
        let rounded = |unit: Unit, millis: &dyn Fn(Micros) -> u64| match end {
            None => -2,
            Some(None) => -1,
            Some(Some(end)) => (millis(end) as i64 + unit as i64 / 2) / unit as i64,
        };
        match self {
            Self::Value => Reply::value(entry.map(|entry| entry.value)),
            Self::Length => Reply::count(entry.map_or(0, |entry| entry.value.len())),
            Self::Type => Reply::Status(if entry.is_some() { "string" } else { "none" }),
            Self::TimeToLive(unit) => {
                Reply::Integer(rounded(unit, &|end| (end - time).div_ceil(1000)))
            }
            Self::ExpiryTime(unit) => Reply::Integer(rounded(unit, &|end| end / 1000)),
        }
    }
}

impl Expiry {
    /// Programs give huge times to mean "never", so those are cut to the longest that a store keeps.
    pub fn end(self, time: Micros) -> Micros {
        let end = match self {
            Self::In(millis) => time.saturating_add_signed(millis.saturating_mul(1000)),
            Self::At(millis) => 0_u64.saturating_add_signed(millis.saturating_mul(1000)),
        };
        end.min(time + MAX_TTL)
    }
}

impl Lifetime {
    fn end(self, old: Option<&Entry>, time: Micros) -> Option<Micros> {
        match self {
            Self::Endless => None,
            Self::Unchanged => old?.expires_at,
            Self::Until(expiry) => Some(expiry.end(time)),
        }
    }
}

impl ExpiryGuard {
    fn allows(self, old: Option<Micros>, new: Micros) -> bool {
        let order = (new / 1000).cmp(&old.map_or(u64::MAX, |old| old / 1000));
        (!self.if_endless || old.is_none())
            && (!self.if_expiring || old.is_some())
            && (!self.if_later || order.is_gt())
            && (!self.if_sooner || order.is_lt())
    }
}
