//! Replaced versions of resident keys, kept for transactions (rule 9).

use std::collections::VecDeque;

use bytes::Bytes;
use hashbrown::HashMap;

use super::entry::allocated;
use crate::{Micros, Stamp, Version};

/// The map's and the queues' share for one version, with their spare room.
const BOOKKEEPING_BYTES: usize = 320;

/// From a key's lowest version here up to the current one, no integrated version is missing. So the
/// highest of them that lies within a snapshot is the highest of all that do.
#[derive(Clone, Debug)]
pub(super) struct History {
    /// By rising stamp, and never empty.
    versions: HashMap<Bytes, VecDeque<Version>, ahash::RandomState>,
    /// In the order of their replacement. A record may outlive its version, and keeps its weight.
    records: VecDeque<Record>,
    bytes: usize,
}

#[derive(Clone, Debug)]
struct Record {
    key: Bytes,
    stamp: Stamp,
    replaced_at: Micros,
    weight: usize,
}

impl History {
    pub fn new(hasher: ahash::RandomState) -> Self {
        Self { versions: HashMap::with_hasher(hasher), records: VecDeque::new(), bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn newest_first(&self, key: &[u8]) -> impl Iterator<Item = &Version> {
        self.versions.get(key).into_iter().flatten().rev()
    }

    /// Whether a version with this stamp lies above the key's lowest, and so must be added.
    pub fn spans(&self, key: &[u8], stamp: Stamp) -> bool {
        self.versions.get(key).is_some_and(|versions| versions[0].stamp < stamp)
    }

    pub fn add(&mut self, key: &[u8], version: Version, now: Micros) {
        let key = self
            .versions
            .get_key_value(key)
            .map_or_else(|| Bytes::copy_from_slice(key), |(key, _)| key.clone());
        let weight = BOOKKEEPING_BYTES + key.len() + allocated(key.len() + version.value_len());
        self.bytes += weight;
        self.records.push_back(Record {
            key: key.clone(),
            stamp: version.stamp,
            replaced_at: now,
            weight,
        });
        let versions = self.versions.entry(key).or_insert_with(|| VecDeque::with_capacity(1));
        let later = versions.iter().rev().take_while(|other| other.stamp > version.stamp).count();
        versions.insert(versions.len() - later, version);
    }

    pub fn forget(&mut self, key: &[u8]) {
        self.versions.remove(key);
    }

    /// Drops what was replaced before `cutoff`, and more until at most `max_bytes` are left.
    pub fn trim(&mut self, cutoff: Micros, max_bytes: usize) {
        while let Some(record) =
            self.records.pop_front_if(|first| first.replaced_at < cutoff || self.bytes > max_bytes)
        {
            self.bytes -= record.weight;
            let Some(versions) = self.versions.get_mut(&record.key) else { continue };
            while versions.pop_front_if(|version| version.stamp <= record.stamp).is_some() {}
            if versions.is_empty() {
                self.versions.remove(&record.key);
            } else if versions.len() < versions.capacity() / 4 {
                versions.shrink_to(versions.len() * 2);
            }
        }
        if self.records.len() < self.records.capacity() / 8 {
            self.records.shrink_to(self.records.len() * 2);
            self.versions.shrink_to(self.records.len() * 2);
        }
    }
}
