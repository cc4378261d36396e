//! Log entries, which every backend stores alike.
//!
//! An entry is one append: its *payload*, the encoded writes as they were sent, and one outcome
//! byte for each of the last writes, those that were new. So a store never has to take a payload
//! apart: the reader skips what an earlier entry logged, and empties what was refused.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use causalmesh_protocol::{
    Claim, Clock, DecodeError, Heads, LogPage, Outcome, Proposal, StoreId, Write,
};

use crate::{StoreError, error::damaged};

/// The Lua and SQL sources repeat these.
const OUTCOME_CODES: [(u8, Outcome); 4] = [
    (b'a', Outcome::Applied),
    (b'c', Outcome::Conflict),
    (b's', Outcome::BadStamp),
    (b'f', Outcome::Forgotten),
];

pub(crate) fn encode_outcome(outcome: Outcome) -> u8 {
    OUTCOME_CODES.iter().find(|(_, known)| *known == outcome).expect("every outcome has a code").0
}

fn decode_outcome(code: u8) -> Result<Outcome, StoreError> {
    let known = OUTCOME_CODES.iter().find(|(known, _)| *known == code);
    known.map(|&(_, outcome)| outcome).ok_or_else(|| damaged("a log entry has an unknown outcome"))
}

/// An append of one or more consecutive writes, ready to be logged.
pub(crate) struct Batch {
    pub id: StoreId,
    pub claim: Claim,
    pub proposals: Arc<[Proposal]>,
    pub first_seq: u64,
    /// All that the writes depend on.
    pub clock: Clock,
    pub payload: Bytes,
}

impl Batch {
    /// `None` if there is nothing to append.
    pub fn new(
        id: StoreId,
        claim: Claim,
        proposals: Arc<[Proposal]>,
    ) -> Result<Option<Self>, StoreError> {
        let Some(first) = proposals.first() else { return Ok(None) };
        let first_seq = first.write.dot().seq;
        let mut clock = Clock::default();
        let mut payload =
            Vec::with_capacity(proposals.iter().map(|proposal| proposal.write.weight()).sum());
        for (seq, Proposal { write, .. }) in (first_seq..).zip(proposals.iter()) {
            if seq == 0 || write.dot().seq != seq || write.dot().slot != claim.slot {
                return Err(StoreError::OutOfSequence);
            }
            clock.join(&write.clock);
            write.encode(&mut payload);
        }
        Ok(Some(Self { id, claim, proposals, first_seq, clock, payload: payload.into() }))
    }

    /// Where the value of each mutation lies in the payload, so that it need not be sent twice.
    pub fn value_ranges(&self) -> Vec<Range<usize>> {
        let writes =
            decode_payload(self.payload.clone()).expect("a payload decodes as it was encoded");
        let range_of = |value: Bytes| {
            let start = value.as_ptr().addr() - self.payload.as_ptr().addr();
            start..start + value.len()
        };
        let values =
            writes.into_iter().flat_map(|write| write.mutations).map(|mutation| mutation.value);
        values.map(|value| value.filter(|value| !value.is_empty()).map_or(0..0, range_of)).collect()
    }

    /// Decodes the store's answer.
    pub fn outcomes(&self, codes: &[u8]) -> Result<Vec<Outcome>, StoreError> {
        if codes.len() != self.proposals.len() {
            return Err(damaged("a log entry is missing"));
        }
        codes.iter().copied().map(decode_outcome).collect()
    }
}

pub(crate) struct LogEntry {
    pub outcomes: Vec<u8>,
    pub payload: Vec<u8>,
}

fn decode_payload(mut payload: Bytes) -> Result<Vec<Write>, StoreError> {
    let mut writes = Vec::new();
    while !payload.is_empty() {
        writes.push(Write::decode(&mut payload).map_err(|error| match error {
            DecodeError::Damaged => damaged("a log entry cannot be decoded"),
            DecodeError::UnknownFormat(_) => {
                StoreError::Config(format!("the store's log: {error}"))
            }
        })?);
    }
    Ok(writes)
}

/// Makes a page of entries in the order that they were appended. In that order, every write comes
/// after all that it depends on, wherever the page ends.
pub(crate) fn assemble_page(
    heads: Heads,
    after: &Clock,
    entries: impl IntoIterator<Item = LogEntry>,
    max_bytes: usize,
) -> Result<LogPage, StoreError> {
    let mut page = LogPage { heads, writes: Vec::new() };
    let mut reached = after.clone();
    let mut bytes = 0;
    let mut encoding = Vec::new();
    for LogEntry { outcomes, payload } in entries {
        let writes = decode_payload(payload.into())?;
        let resent = writes
            .len()
            .checked_sub(outcomes.len())
            .ok_or_else(|| damaged("a log entry is cut short"))?;
        for (mut write, code) in writes.into_iter().skip(resent).zip(outcomes) {
            let dot = write.dot();
            if reached.contains(dot) {
                continue;
            }
            if dot.seq != reached.get(dot.slot) + 1 {
                return Err(damaged("a log entry is missing"));
            }
            reached.include(dot);
            if decode_outcome(code)? != Outcome::Applied {
                write.mutations.clear();
            }
            encoding.clear();
            write.encode(&mut encoding);
            bytes += encoding.len();
            page.writes.push(write);
            if bytes > max_bytes {
                return Ok(page);
            }
        }
    }
    let is_owed = |slot| after.get(slot) >= page.heads.trimmed.get(slot);
    if page.writes.is_empty()
        && page.heads.clock.dots().any(|head| !after.contains(head) && is_owed(head.slot))
    {
        return Err(damaged("a log entry is missing"));
    }
    Ok(page)
}
