//! The nodes' limits, checked before sending: a message that is too large would end the stream
//! that all calls share.

use causalmesh_proto::v1::{Entry, call::Request, update_request::Change};

use crate::{Bytes, Error, Result};

const MAX_KEY_BYTES: usize = 8 << 10;
/// The length of the longest value.
pub const MAX_VALUE_BYTES: usize = 8 << 20;
const MAX_REQUEST_BYTES: usize = 32 << 20;
const MAX_KEYS: usize = 10_000;

pub(crate) fn check_request(request: &Request) -> Result<()> {
    match request {
        Request::Get(get) => check([(get.key.len(), 0)].into_iter()),
        Request::GetMany(get) => check(get.keys.iter().map(|key| (key.len(), 0))),
        Request::Set(set) => check([(set.key.len(), set.value.len())].into_iter()),
        Request::SetMany(set) => check_entries(&set.entries),
        Request::Delete(delete) => check(delete.keys.iter().map(|key| (key.len(), 0))),
        Request::Update(update) => {
            let largest = match &update.change {
                Some(Change::CompareAndSet(swap)) => len(&swap.expected).max(len(&swap.value)),
                _ => 0,
            };
            check([(update.key.len(), largest)].into_iter())
        }
    }
}

pub(crate) fn check_entries(entries: &[Entry]) -> Result<()> {
    check(entries.iter().map(|entry| (entry.key.len(), len(&entry.value))))
}

fn len(value: &Option<Bytes>) -> usize {
    value.as_ref().map_or(0, Bytes::len)
}

/// Takes the length of each key and of its value.
fn check(lengths: impl ExactSizeIterator<Item = (usize, usize)>) -> Result<()> {
    let count = lengths.len();
    if count > MAX_KEYS {
        return Err(Error::TooManyKeys(format!(
            "the call has {count} keys and the limit is 10,000: split it"
        )));
    }
    let mut total = 0;
    for (key, value) in lengths {
        if key > MAX_KEY_BYTES {
            return Err(Error::KeyTooLarge(format!(
                "a key has {key} bytes and the limit is 8 KiB: shorten or hash it"
            )));
        }
        if value > MAX_VALUE_BYTES {
            return Err(Error::ValueTooLarge(format!(
                "a value has {value} bytes and the limit is 8 MiB: split it"
            )));
        }
        total += key + value;
    }
    if total > MAX_REQUEST_BYTES {
        return Err(Error::RequestTooLarge(format!(
            "the call has {total} bytes and the limit is 32 MiB: split it"
        )));
    }
    Ok(())
}
