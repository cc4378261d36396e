//! A transaction's writes, and how those of its branches merge.
//!
//! A branch that only inherited a key must not undo another's change to it, even when the two meet
//! as text in a process that never saw their fork. So each key has a *lineage*: the entries that it
//! had at earlier forks and exports, then its present one. A lineage that is a prefix of another
//! has nothing new.

use std::collections::BTreeMap;

use causalmesh_proto::v1::Entry;

use crate::Bytes;

#[derive(Clone, Default)]
pub(super) struct Buffer(BTreeMap<Bytes, Lineage>);

#[derive(Clone, Default)]
struct Lineage {
    /// Oldest first, and never empty.
    entries: Vec<Entry>,
    /// How many of them another branch may have inherited. The rest can be overwritten.
    shared: usize,
}

impl Buffer {
    /// The reverse of [`Buffer::lineages`].
    pub fn from_lineages(entries: Vec<Entry>) -> Self {
        let mut buffer = Self::default();
        for entry in entries {
            buffer.0.entry(entry.key.clone()).or_default().entries.push(entry);
        }
        buffer.share();
        buffer
    }

    /// Every entry, by key and then by age.
    pub fn lineages(&self) -> Vec<Entry> {
        self.0.values().flat_map(|lineage| &lineage.entries).cloned().collect()
    }

    /// Each key's present entry.
    pub fn writes(&self) -> Vec<Entry> {
        self.0.values().filter_map(|lineage| lineage.entries.last()).cloned().collect()
    }

    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.0.get(key)?.entries.last()
    }

    pub fn put(&mut self, entry: Entry) {
        let lineage = self.0.entry(entry.key.clone()).or_default();
        lineage.entries.truncate(lineage.shared);
        lineage.entries.push(entry);
    }

    /// Notes that a branch starts from here.
    pub fn share(&mut self) {
        self.0.values_mut().for_each(|lineage| lineage.shared = lineage.entries.len());
    }

    /// Takes the changes of `branch`, which wins a key that both have changed.
    pub fn merge(&mut self, branch: Self) {
        for (key, theirs) in branch.0 {
            let ours = self.0.entry(key).or_default();
            if !ours.entries.starts_with(&theirs.entries) {
                ours.entries.truncate(ours.shared);
                let common = ours
                    .entries
                    .iter()
                    .zip(&theirs.entries)
                    .take_while(|(ours, theirs)| ours == theirs)
                    .count();
                ours.entries.extend(theirs.entries.into_iter().skip(common));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Write;

    fn with(mut buffer: Buffer, value: &'static str) -> Buffer {
        buffer.put(Write::set("key", value).into_entry().unwrap());
        buffer
    }

    /// A fork that has been through text.
    fn fork(parent: &mut Buffer) -> Buffer {
        parent.share();
        Buffer::from_lineages(parent.lineages())
    }

    fn merged<const N: usize>(into: &Buffer, branches: [&Buffer; N]) -> Bytes {
        let mut into = into.clone();
        branches.into_iter().for_each(|branch| into.merge(branch.clone()));
        assert_eq!(into.writes().len(), 1);
        into.get(b"key").unwrap().value.clone().unwrap()
    }

    #[test]
    fn an_inherited_entry_undoes_no_change() {
        let mut parent = with(Buffer::default(), "old");
        let (idle, changed) = (fork(&mut parent), with(fork(&mut parent), "new"));
        assert_eq!(merged(&parent, [&changed, &idle]), "new");
        assert_eq!(merged(&parent, [&idle, &changed]), "new");
        assert_eq!(merged(&changed, [&idle]), "new");
        assert_eq!(merged(&idle, [&changed]), "new");
        assert_eq!(merged(&with(parent, "parent's"), [&idle]), "parent's");
    }

    #[test]
    fn the_later_branch_wins_a_key_that_both_changed() {
        let mut parent = with(Buffer::default(), "old");
        let [a, b, back] = ["a", "b", "old"].map(|value| with(fork(&mut parent), value));
        assert_eq!(merged(&parent, [&a, &b]), "b");
        assert_eq!(merged(&parent, [&a, &b, &a]), "a");
        assert_eq!(merged(&b, [&a]), "a");
        assert_eq!(merged(&parent, [&a, &back]), "old");
    }

    #[test]
    fn branches_may_start_at_different_times() {
        let mut parent = with(Buffer::default(), "first");
        let early = fork(&mut parent);
        let mut parent = with(parent, "second");
        let late = fork(&mut parent);
        assert_eq!(merged(&parent, [&late, &early]), "second");
        assert_eq!(merged(&parent, [&with(early, "early's"), &late]), "early's");
        assert_eq!(merged(&parent, [&with(late, "first")]), "first");
    }

    #[test]
    fn an_entry_that_no_branch_saw_leaves_no_trace() {
        assert_eq!(with(with(Buffer::default(), "a"), "b").lineages().len(), 1);
    }
}
