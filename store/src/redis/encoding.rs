//! The state hash and the records of keys, as common.lua lays them out.

use std::collections::HashMap;

use bytes::{Buf, BufMut};
use causalmesh_protocol::{Heads, Identity, Micros, Stamp};

use crate::{
    StoreError,
    error::damaged,
    identity::stored_identity,
    layout::{include_slot, stored_slot},
};

pub(super) fn put_stamp(out: &mut Vec<u8>, stamp: Stamp) {
    out.put_u64(stamp.time());
    out.put_u8(stamp.slot());
}

fn get_stamp(input: &mut &[u8]) -> Option<Stamp> {
    let (time, slot) = (input.try_get_u64().ok()?, input.try_get_u8().ok()?);
    let slot = stored_slot(slot.into()).ok()?;
    (time <= Stamp::from_bits(u64::MAX).time()).then(|| Stamp::new(time, slot))
}

/// What is known of a key's last write.
#[derive(Default)]
pub(super) struct Record {
    pub stamp: Stamp,
    pub seq: u64,
    /// When the value expires, or zero for a tombstone.
    pub end: Option<Micros>,
}

impl Record {
    pub fn encode(&self, out: &mut Vec<u8>) {
        put_stamp(out, self.stamp);
        out.put_u64(self.seq);
        self.end.inspect(|&end| out.put_u64(end));
    }

    pub fn decode(mut input: &[u8]) -> Result<Self, StoreError> {
        let mut decode = || {
            let (stamp, seq) = (get_stamp(&mut input)?, input.try_get_u64().ok()?);
            let end = input.try_get_u64().ok();
            input.is_empty().then_some(Self { stamp, seq, end })
        };
        decode().ok_or_else(|| damaged("a key's record cannot be decoded"))
    }
}

/// The fields of the state hash, and `now`.
pub(super) struct State(pub HashMap<String, Vec<u8>>);

impl State {
    fn field<T>(&self, name: &str, decode: impl Fn(&[u8]) -> Option<T>) -> Result<T, StoreError> {
        let value = self.0.get(name).and_then(|bytes| decode(bytes));
        value.ok_or_else(|| {
            damaged(&format!("the state's field {name} is missing or cannot be decoded"))
        })
    }

    pub fn number(&self, name: &str) -> Result<u64, StoreError> {
        self.field(name, |bytes| str::from_utf8(bytes).ok()?.parse().ok())
    }

    pub fn stamp(&self, name: &str) -> Result<Stamp, StoreError> {
        self.field(name, |mut bytes| get_stamp(&mut bytes))
    }

    pub fn identity(&self) -> Result<Identity, StoreError> {
        let token_key = self.field("token_key", |bytes| Some(bytes.to_vec()))?;
        stored_identity(self.number("id")?, self.number("generation")?, &token_key)
    }

    pub fn heads(&self) -> Result<Heads, StoreError> {
        let mut heads =
            Heads { highest: self.stamp("highest")?, now: self.number("now")?, ..Heads::default() };
        let mut slots: Vec<i64> =
            self.0.keys().filter_map(|name| name.strip_prefix("head:")?.parse().ok()).collect();
        slots.sort_unstable();
        for slot in slots {
            let trimmed = format!("trimmed:{slot}");
            let trimmed = if self.0.contains_key(&trimmed) { self.number(&trimmed)? } else { 0 };
            let (head, last_stamp) =
                (self.number(&format!("head:{slot}"))?, self.stamp(&format!("last_stamp:{slot}"))?);
            include_slot(&mut heads, stored_slot(slot)?, head, last_stamp, trimmed);
        }
        Ok(heads)
    }
}
