//! The keys as a run of commands sees and changes them.

use std::collections::HashMap;

use bytes::Bytes;
use causalmesh_protocol::{Micros, Mutation, Version};

#[derive(Clone)]
pub(super) struct Entry {
    pub value: Bytes,
    pub expires_at: Option<Micros>,
}

impl Entry {
    fn of(Version { value, expires_at, .. }: Version, time: Micros) -> Option<Self> {
        value.map(|value| Self { value, expires_at }).filter(|entry| entry.is_live(time))
    }

    fn is_live(&self, time: Micros) -> bool {
        self.expires_at.is_none_or(|end| time < end)
    }
}

pub(super) trait Keys {
    /// All commands of a run take place at this time.
    fn time(&self) -> Micros;

    fn get(&mut self, key: &Bytes) -> Option<Entry>;

    fn put(&mut self, key: &Bytes, entry: Option<Entry>);
}

/// For commands that only read: one version for each look-up, in their order. A hit hashes nothing.
pub(super) struct Answers {
    pub versions: std::vec::IntoIter<Version>,
    pub time: Micros,
}

impl Keys for Answers {
    fn time(&self) -> Micros {
        self.time
    }

    fn get(&mut self, _: &Bytes) -> Option<Entry> {
        Entry::of(self.versions.next().expect("each look-up was read"), self.time)
    }

    fn put(&mut self, _: &Bytes, _: Option<Entry>) {
        unreachable!("the commands only read")
    }
}

/// What was read, under what has been written since.
pub(super) struct Draft {
    read: HashMap<Bytes, Option<Entry>>,
    written: HashMap<Bytes, Option<Entry>>,
    time: Micros,
}

impl Draft {
    pub fn new(keys: &[Bytes], versions: &[Version], time: Micros) -> Self {
        let entries = versions.iter().map(|version| Entry::of(version.clone(), time));
        Self { read: keys.iter().cloned().zip(entries).collect(), written: HashMap::new(), time }
    }

    pub fn into_mutations(self) -> Vec<Mutation> {
        let mutation = |(key, entry)| match entry {
            Some(Entry { value, expires_at }) => Mutation { key, value: Some(value), expires_at },
            None => Mutation::delete(key),
        };
        self.written.into_iter().map(mutation).collect()
    }
}

impl Keys for Draft {
    fn time(&self) -> Micros {
        self.time
    }

    fn get(&mut self, key: &Bytes) -> Option<Entry> {
        self.written.get(key).or_else(|| self.read.get(key)).expect("the key was read").clone()
    }

    fn put(&mut self, key: &Bytes, entry: Option<Entry>) {
        self.written.insert(key.clone(), entry.filter(|entry| entry.is_live(self.time)));
    }
}
