//! A transaction's writes, and how those of its branches merge.
//!
//! A branch that only inherited a key must not undo another's change to it, even when the two meet
//! as text in a process that never saw their fork. So a write that another branch may hold has an
//! id, and each key remembers the ids of the writes that its present one has replaced.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZero,
};

use causalmesh_proto::v1::{BufferedWrite, Entry};

use crate::Bytes;

#[derive(Clone, Default)]
pub(super) struct Buffer(BTreeMap<Bytes, Pending>);

#[derive(Clone, Default)]
struct Pending {
    entry: Entry,
    /// `None` while no other branch has seen it, so that overwriting it leaves no trace.
    id: Option<NonZero<u64>>,
    replaced: BTreeSet<u64>,
}

impl Pending {
    fn replace(&mut self, entry: Entry, id: Option<NonZero<u64>>) {
        self.replaced.extend(self.id.map(NonZero::get));
        (self.entry, self.id) = (entry, id);
    }
}

impl Buffer {
    /// The reverse of [`Buffer::into_wire`]. `None` if a write lacks a part.
    pub fn from_wire(writes: Vec<BufferedWrite>) -> Option<Self> {
        let pending = |BufferedWrite { entry, id, replaced }| {
            let (entry, id, replaced) = (entry?, NonZero::new(id)?, BTreeSet::from_iter(replaced));
            Some((entry.key.clone(), Pending { entry, id: Some(id), replaced }))
        };
        writes.into_iter().map(pending).collect::<Option<_>>().map(Self)
    }

    /// For a buffer from [`Buffer::share`].
    pub fn into_wire(self) -> Vec<BufferedWrite> {
        let write = |Pending { entry, id, replaced }| BufferedWrite {
            entry: Some(entry),
            id: id.map_or(0, NonZero::get),
            replaced: Vec::from_iter(replaced),
        };
        self.0.into_values().map(write).collect()
    }

    /// Each key's present entry.
    pub fn writes(&self) -> Vec<Entry> {
        self.0.values().map(|pending| pending.entry.clone()).collect()
    }

    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        Some(&self.0.get(key)?.entry)
    }

    pub fn put(&mut self, entry: Entry) {
        self.0.entry(entry.key.clone()).or_default().replace(entry, None);
    }

    /// A copy for another branch to start from, or to merge.
    pub fn share(&mut self) -> Self {
        for pending in self.0.values_mut() {
            pending.id.get_or_insert_with(rand::random);
        }
        self.clone()
    }

    /// Takes the changes of a shared `branch`, which wins a key that both have changed.
    pub fn merge(&mut self, branch: Self) {
        for (key, theirs) in branch.0 {
            let ours = self.0.entry(key).or_default();
            let is_replaced = theirs.id.is_some_and(|id| ours.replaced.contains(&id.get()));
            if theirs.id != ours.id && !is_replaced {
                ours.replace(theirs.entry, theirs.id);
            }
            ours.replaced.extend(theirs.replaced);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Write;

    #[test]
    fn only_writes_that_another_branch_saw_leave_a_trace_and_it_holds_no_value() {
        let mut buffer = Buffer::default();
        let entry = |value| Write::set("key", value).into_entry().unwrap();
        ["unseen", "seen"].into_iter().for_each(|value| buffer.put(entry(value)));
        let seen = buffer.share().into_wire()[0].id;
        ["unseen", "last"].into_iter().for_each(|value| buffer.put(entry(value)));
        let [write] = buffer.share().into_wire().try_into().unwrap();
        assert_eq!((write.entry, write.replaced), (Some(entry("last")), vec![seen]));
    }
}
