//! The arguments of commands on keys. Mistakes are found in Redis's order, and told in its words.

use std::time::SystemTime;

use bytes::Bytes;

use super::{integer, lowered, owned};
use crate::resp::{
    data::{Expiry, ExpiryGuard, Lifetime, Op, Query, SetReply, Unit},
    parser::Arguments,
    reply::{Reply, quoted},
};

/// Makes an [`Expiry`] of milliseconds.
type Origin = fn(i64) -> Expiry;

pub(super) fn key(request: Arguments) -> Bytes {
    owned(&request[1])
}

pub(super) fn keys(request: Arguments) -> Vec<Bytes> {
    request.from(1).map(owned).collect()
}

/// Keys and their values, from index `first` on.
pub(super) fn pairs(request: Arguments, first: usize) -> Result<Vec<(Bytes, Bytes)>, Reply> {
    if (request.count() - first) % 2 == 1 {
        return Err(Reply::wrong_arity(&lowered(&request[0])));
    }
    let every_other = |first| request.from(first).step_by(2).map(owned);
    Ok(every_other(first).zip(every_other(first + 1)).collect())
}

pub(super) fn query(request: Arguments, query: Query) -> Result<Op, Reply> {
    Ok(Op::Query(key(request), query))
}

pub(super) fn set(request: Arguments) -> Result<Op, Reply> {
    let (mut if_present, mut reply, mut option) = (None, SetReply::Status, None);
    let mut words = request.from(3);
    while let Some(word) = words.next() {
        match lowered(word).as_str() {
            "nx" if if_present != Some(true) => if_present = Some(false),
            "xx" if if_present != Some(false) => if_present = Some(true),
            "get" => reply = SetReply::OldValue,
            name => option = Some(LifetimeOption::parse(name, "keepttl", &mut words, option)?),
        }
    }
    let lifetime = match option {
        Some(option) => option.expiry(request)?.map_or(Lifetime::Unchanged, Lifetime::Until),
        None => Lifetime::Endless,
    };
    Ok(Op::Set { key: key(request), value: owned(&request[2]), lifetime, if_present, reply })
}

pub(super) fn set_expiring(request: Arguments, unit: Unit) -> Result<Op, Reply> {
    let lifetime = Lifetime::Until(positive_expiry(request, &request[2], Expiry::In, unit)?);
    let (key, value) = (key(request), owned(&request[3]));
    Ok(Op::Set { key, value, lifetime, if_present: None, reply: SetReply::Status })
}

pub(super) fn set_if_absent(request: Arguments) -> Result<Op, Reply> {
    let (key, value, lifetime) = (key(request), owned(&request[2]), Lifetime::Endless);
    Ok(Op::Set { key, value, lifetime, if_present: Some(false), reply: SetReply::Count })
}

pub(super) fn get_and_expire(request: Arguments) -> Result<Op, Reply> {
    let (mut words, mut option) = (request.from(2), None);
    while let Some(word) = words.next() {
        option = Some(LifetimeOption::parse(&lowered(word), "persist", &mut words, option)?);
    }
    let Some(option) = option else { return query(request, Query::Value) };
    let lifetime = option.expiry(request).map(|it| it.map_or(Lifetime::Endless, Lifetime::Until));
    Ok(Op::GetAndExpire(key(request), lifetime))
}

pub(super) fn increment(request: Arguments, sign: i64) -> Result<Op, Reply> {
    let step = request.from(2).next().map_or(Ok(1), integer)?.checked_mul(sign);
    Ok(Op::Increment(key(request), step.ok_or(Reply::error("ERR decrement would overflow"))?))
}

pub(super) fn expire(request: Arguments, origin: Origin, unit: Unit) -> Result<Op, Reply> {
    let mut guard = ExpiryGuard::default();
    for word in request.from(3) {
        match lowered(word).as_str() {
            "nx" => guard.if_endless = true,
            "xx" => guard.if_expiring = true,
            "gt" => guard.if_later = true,
            "lt" => guard.if_sooner = true,
            _ => return Err(Reply::error(format!("ERR Unsupported option {}", quoted(word)))),
        }
    }
    if guard.if_endless && (guard.if_expiring || guard.if_later || guard.if_sooner) {
        return Err(Reply::error(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if guard.if_later && guard.if_sooner {
        return Err(Reply::error("ERR GT and LT options at the same time are not compatible"));
    }
    let expiry = expiry(integer(&request[2])?, origin, unit);
    Ok(Op::Expire(key(request), expiry.ok_or_else(|| bad_time(request))?, guard))
}

/// One of `EX`, `PX`, `EXAT` and `PXAT` with its time, or the command's option that has no time.
struct LifetimeOption<'a> {
    name: String,
    time: Option<(&'a [u8], Origin, Unit)>,
}

impl<'a> LifetimeOption<'a> {
    /// An option may be repeated, but not combined with another.
    fn parse(
        name: &str,
        timeless: &str,
        words: &mut impl Iterator<Item = &'a [u8]>,
        earlier: Option<Self>,
    ) -> Result<Self, Reply> {
        if earlier.is_some_and(|earlier| earlier.name != name) {
            return Err(Reply::SYNTAX_ERROR);
        }
        let (origin, unit): (Origin, _) = match name {
            "ex" => (Expiry::In, Unit::Seconds),
            "px" => (Expiry::In, Unit::Milliseconds),
            "exat" => (Expiry::At, Unit::Seconds),
            "pxat" => (Expiry::At, Unit::Milliseconds),
            _ if name == timeless => return Ok(Self { name: name.into(), time: None }),
            _ => return Err(Reply::SYNTAX_ERROR),
        };
        let word = words.next().ok_or(Reply::SYNTAX_ERROR)?;
        Ok(Self { name: name.into(), time: Some((word, origin, unit)) })
    }

    fn expiry(self, request: Arguments) -> Result<Option<Expiry>, Reply> {
        self.time
            .map(|(word, origin, unit)| positive_expiry(request, word, origin, unit))
            .transpose()
    }
}

pub(super) fn positive_expiry(
    request: Arguments,
    word: &[u8],
    origin: Origin,
    unit: Unit,
) -> Result<Expiry, Reply> {
    let number = integer(word)?;
    expiry(number, origin, unit).filter(|_| number > 0).ok_or_else(|| bad_time(request))
}

/// `None` if the end, in Unix milliseconds, is beyond 64 bits.
fn expiry(number: i64, origin: Origin, unit: Unit) -> Option<Expiry> {
    let expiry = origin(number.checked_mul(unit as i64)?);
    if let Expiry::In(millis) = expiry {
        millis
            .checked_add(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64)?;
    }
    Some(expiry)
}

fn bad_time(request: Arguments) -> Reply {
    Reply::error(format!("ERR invalid expire time in '{}' command", lowered(&request[0])))
}
