//! Replaced versions of resident keys, kept for transactions (rule 9).

use std::{collections::VecDeque, num::NonZeroU64};

use super::entry::Entry;
use crate::Micros;

/// Names a record for ever: records are numbered from 1, in the order of their making.
pub(super) type RecordId = NonZeroU64;

/// One queue for all keys, so that keeping and dropping a version needs no look-up.
///
/// Each entry links to the next lower version of its key, and a chain ends at the first record that
/// is gone. No integrated version is missing between two links, so the first one in a chain that
/// lies within a snapshot is the highest of all that do.
#[derive(Clone, Debug, Default)]
pub(super) struct History {
    /// A record that no chain reaches any more stays, with its weight, until its turn to go.
    records: VecDeque<Record>,
    dropped: u64,
    bytes: usize,
}

#[derive(Clone, Debug)]
struct Record {
    entry: Entry,
    replaced_at: Micros,
}

impl Record {
    /// With the queue's spare room.
    fn weight(&self) -> usize {
        size_of::<Self>() + self.entry.weight()
    }
}

impl History {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// The versions below `entry`, by falling stamp.
    pub fn below<'a>(&'a self, entry: &Entry) -> impl Iterator<Item = &'a Entry> + use<'a> {
        std::iter::successors(self.get(entry.lower), |entry| self.get(entry.lower))
    }

    pub fn add(&mut self, entry: Entry, replaced_at: Micros) -> RecordId {
        let id = RecordId::MIN.saturating_add(self.dropped + self.records.len() as u64);
        let record = Record { entry, replaced_at };
        self.bytes += record.weight();
        self.records.push_back(record);
        id
    }

    /// Links a version that lost to `current` into its chain. One that is below the whole chain is
    /// dropped, since other versions may lie between.
    pub fn add_loser(&mut self, current: &mut Entry, mut loser: Entry, now: Micros) {
        let mut above = None;
        loser.lower = current.lower;
        loop {
            match self.get(loser.lower) {
                None => return,
                Some(lower) if lower.stamp < loser.stamp => break,
                Some(higher) => (above, loser.lower) = (self.index(loser.lower), higher.lower),
            }
        }
        let id = Some(self.add(loser, now));
        above.map_or(current, |index| &mut self.records[index].entry).lower = id;
    }

    /// Drops what was replaced before `cutoff`, and more until at most `max_bytes` are left.
    pub fn trim(&mut self, cutoff: Micros, max_bytes: usize) {
        while let Some(record) =
            self.records.pop_front_if(|first| first.replaced_at < cutoff || self.bytes > max_bytes)
        {
            self.bytes -= record.weight();
            self.dropped += 1;
        }
        if self.records.len() < self.records.capacity() / 4 {
            self.records.shrink_to(self.records.len() * 2);
        }
    }

    fn index(&self, id: Option<RecordId>) -> Option<usize> {
        Some(id?.get().checked_sub(self.dropped + 1)? as usize)
    }

    fn get(&self, id: Option<RecordId>) -> Option<&Entry> {
        Some(&self.records[self.index(id)?].entry)
    }
}
