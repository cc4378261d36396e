//! The arguments of append.lua, packed so that the script has little to do for each write.
//!
//! The *items* of a batch are the conditions and then the mutations of each write in turn. Each has
//! a key in `KEYS`, and a record and a value in `ARGV`, which ends with the payload.

use bytes::{BufMut, Bytes};
use causalmesh_protocol::{MAX_CLOCK_LEAD, MAX_STAMP_STEP, Proposal, limits::MAX_VALUE_BYTES};
use redis::Cmd;

use super::encoding::{Record, put_stamp};
use crate::log::Batch;

/// A value of this size or more is cut out of the payload by the script, rather than sent twice.
const LARGE_VALUE_BYTES: usize = 512;

pub(super) struct Item<'a> {
    pub key: &'a Bytes,
    record: Record,
    value: &'a [u8],
    is_mutation: bool,
}

pub(super) fn items(batch: &Batch) -> Vec<Item<'_>> {
    let mut items = Vec::with_capacity(batch.proposals.len());
    for (seq, Proposal { write, conditions }) in (batch.first_seq..).zip(batch.proposals.iter()) {
        items.extend(conditions.iter().map(|condition| Item {
            key: &condition.key,
            record: Record {
                stamp: condition.stamp,
                seq: 0,
                end: condition.value.is_none().then_some(0),
            },
            value: condition.value.as_deref().unwrap_or_default(),
            is_mutation: false,
        }));
        items.extend(write.mutations.iter().map(|mutation| Item {
            key: &mutation.key,
            record: Record {
                stamp: write.stamp,
                seq,
                end: mutation.value.as_ref().map_or(Some(0), |_| mutation.expires_at),
            },
            value: mutation.value.as_deref().unwrap_or_default(),
            is_mutation: true,
        }));
    }
    items
}

impl Item<'_> {
    fn is_large(&self) -> bool {
        self.is_mutation && self.value.len() >= LARGE_VALUE_BYTES
    }
}

pub(super) fn add_arguments(command: &mut Cmd, batch: &Batch, items: &[Item<'_>]) {
    let Batch { id, claim, proposals, first_seq, .. } = batch;
    // The script looks up no record if this is above the highest stamp. Conditions need them all.
    let time = |proposal: &Proposal| {
        if proposal.conditions.is_empty() { proposal.write.stamp.time() } else { 0 }
    };
    let lowest_time = proposals.iter().map(time).min().unwrap_or(0);
    command
        .arg(id.0)
        .arg(u64::from(claim.slot))
        .arg(claim.number)
        .arg(claim.holder)
        .arg(first_seq)
        .arg(lowest_time);

    let mut buffer = Vec::new();
    let mut add = |fill: &dyn Fn(&mut Vec<u8>)| {
        buffer.clear();
        fill(&mut buffer);
        command.arg(&buffer[..]);
    };
    add(&|limits| {
        [MAX_CLOCK_LEAD, MAX_STAMP_STEP, MAX_VALUE_BYTES as u64]
            .into_iter()
            .for_each(|n| limits.put_u64(n))
    });
    add(&|clock| {
        for dot in batch.clock.dots().filter(|dot| dot.slot != claim.slot) {
            clock.put_u8(dot.slot);
            clock.put_u64(dot.seq);
        }
    });
    add(&|plan| {
        for Proposal { write, conditions } in proposals.iter() {
            put_stamp(plan, write.stamp);
            plan.put_u32(conditions.len() as u32);
            plan.put_u32(write.mutations.len() as u32);
            put_stamp(plan, write.previous);
        }
    });
    add(&|slices| {
        if items.iter().any(Item::is_large) {
            let mutations = (1..).zip(items).filter(|(_, item)| item.is_mutation);
            for ((number, _), range) in
                mutations.zip(batch.value_ranges()).filter(|((_, item), _)| item.is_large())
            {
                [number, range.start, range.len()]
                    .into_iter()
                    .for_each(|n| slices.put_u32(n as u32));
            }
        }
    });
    items.iter().for_each(|item| add(&|record| item.record.encode(record)));
    for item in items {
        command.arg(if item.is_large() { &[] } else { item.value });
    }
    command.arg(&batch.payload[..]);
}
