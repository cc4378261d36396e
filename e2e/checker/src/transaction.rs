//! The record of one transaction, and the rules that it must keep within itself.

use std::collections::{BTreeMap, HashMap};

use crate::{
    Rule,
    history::{Entry, show},
};

/// What a transaction, or one branch of it, has read and buffered so far.
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    /// Buffered before this branch was forked.
    inherited: BTreeMap<String, Option<String>>,
    buffered: BTreeMap<String, Option<String>>,
    reads: Vec<Read>,
    /// This branch is number zero, and those joined into it follow.
    joined_branches: usize,
}

#[derive(Clone, Debug)]
struct Read {
    key: String,
    value: Option<String>,
    /// What the branch had buffered for the key, in which case the snapshot was not read.
    own: Option<Option<String>>,
    branch: usize,
}

impl Transaction {
    /// Records the answer to a read.
    pub fn read(&mut self, key: impl Into<String>, value: Option<impl Into<String>>) {
        let key = key.into();
        let own = self.buffered.get(&key).or(self.inherited.get(&key)).cloned();
        self.reads.push(Read { key, value: value.map(Into::into), own, branch: 0 });
    }

    /// Records a buffered write. A value of `None` deletes the key.
    pub fn write(&mut self, key: impl Into<String>, value: Option<impl Into<String>>) {
        self.buffered.insert(key.into(), value.map(Into::into));
    }

    /// A branch that sees what was buffered so far.
    pub fn fork(&self) -> Self {
        let mut inherited = self.inherited.clone();
        inherited.extend(self.buffered.clone());
        Self { inherited, ..Self::default() }
    }

    /// Takes a branch back. Its writes replace those of this one.
    pub fn join(&mut self, branch: Self) {
        let first = self.joined_branches + 1;
        self.reads.extend(
            branch.reads.into_iter().map(|read| Read { branch: first + read.branch, ..read }),
        );
        self.joined_branches = first + branch.joined_branches;
        self.buffered.extend(branch.buffered);
    }

    /// What a commit writes.
    pub fn writes(&self) -> Vec<(String, Option<String>)> {
        self.buffered.clone().into_iter().collect()
    }

    /// The first value that was read from the snapshot for each key.
    pub(crate) fn snapshot(&self) -> Vec<Entry> {
        let mut first = BTreeMap::new();
        for read in self.reads.iter().filter(|read| read.own.is_none()) {
            first.entry(read.key.clone()).or_insert_with(|| read.value.clone());
        }
        first.into_iter().collect()
    }

    /// The first read that contradicts a buffered write or an earlier read, in words.
    pub(crate) fn contradiction(&self) -> Option<(Rule, String)> {
        let mut first: HashMap<&str, &Read> = HashMap::new();
        self.reads.iter().find_map(|read| {
            let (rule, verb, expected) = match &read.own {
                Some(own) => (Rule::ReadYourWrites, "it had buffered", own),
                None => match *first.entry(&read.key).or_insert(read) {
                    earlier if earlier.branch == read.branch => {
                        (Rule::RepeatableReads, "it had read", &earlier.value)
                    }
                    earlier => (Rule::OneSnapshot, "another branch read", &earlier.value),
                },
            };
            (*expected != read.value).then(|| {
                let (value, expected) = (show(read.value.as_deref()), show(expected.as_deref()));
                (rule, format!("a transaction read {}={value}, but {verb} {expected}", read.key))
            })
        })
    }
}
