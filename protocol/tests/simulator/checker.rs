//! Judges reads by its own record of who had seen what. It never looks at a clock or a token.

use std::collections::BTreeMap;

use bytes::Bytes;
use causalmesh_protocol::{
    Micros, Mutation, Node, Outcome, Proposal, Reply, Stamp, Version, Write, parse_integer,
};

use crate::store::Store;

/// The error says which guarantee was violated.
pub type Verdict<T = ()> = Result<T, String>;

macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($message)+));
        }
    };
}
pub(crate) use ensure;

/// An index into [`KEYS`].
pub type Key = usize;

pub const KEYS: [&str; 6] = ["a", "b", "c", "older-than-the-cache", "e", "counter"];
/// The store has it before any node starts.
pub const INHERITED: Key = 3;
/// Only ever incremented by one.
pub const COUNTER: Key = 5;

pub fn name(key: Key) -> Bytes {
    Bytes::from_static(KEYS[key].as_bytes())
}

pub fn key_of(mutation: &Mutation) -> Key {
    KEYS.iter().position(|key| key.as_bytes() == mutation.key).expect("clients use these keys")
}

/// A point in a key's history. A write that has expired is later than the same write alive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Sight {
    stamp: Stamp,
    is_gone: bool,
}

/// A causal past. Since the last writer wins, only the latest point of each key matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Past([Sight; KEYS.len()]);

impl Past {
    pub fn join(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(mine, theirs)| *mine = (*mine).max(*theirs));
    }
}

/// Reads that must fit together: the keys of one request, or of all branches of one transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cut {
    pub past: Past,
    seen: [Option<Sight>; KEYS.len()],
}

impl Cut {
    pub fn after(past: Past) -> Self {
        Self { past, ..Self::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Fact {
    version: Version,
    /// The writer's past, and the whole write.
    past: Past,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Checker {
    /// For each key, every version that the store has applied, winner or not.
    facts: [BTreeMap<Stamp, Fact>; KEYS.len()],
    count: i64,
}

impl Checker {
    /// Takes what the store holds now as the start of history.
    pub fn new(store: &Store) -> Self {
        let facts = std::array::from_fn(|key| {
            let version = store.version(&name(key));
            let stamp = version.dot().map_or(Stamp::ZERO, |_| version.stamp);
            BTreeMap::from([(stamp, Fact { version, past: Past::default() })])
        });
        Self { facts, count: count_in(&store.version(&name(COUNTER)).value) }
    }

    /// Learns from an append that the store has just seen. The slot's head was `head` before it,
    /// and `pasts` are those of the writers.
    pub fn note_append(
        &mut self,
        store: &Store,
        head: u64,
        proposals: &[Proposal],
        pasts: &[Past],
    ) -> Verdict {
        for (Proposal { write, .. }, past) in proposals.iter().zip(pasts) {
            let is_applied = store.logged(write.dot()) == Some((write.stamp, Outcome::Applied));
            if write.dot().seq > head && is_applied {
                self.note_write(write, *past)?;
            }
        }
        Ok(())
    }

    /// The past of a session whose write to `key` was acknowledged with this stamp.
    pub fn past_after(&self, key: Key, stamp: Stamp) -> Verdict<Past> {
        let past = self.facts[key].get(&stamp).map(|fact| fact.past);
        past.ok_or_else(|| format!("an acknowledged write is lost: {} at {stamp:?}", KEYS[key]))
    }

    /// Adds a reply to `cut`. Then nothing in it may be older than the past of anything in it, which
    /// gives the four session guarantees and atomic visibility at once.
    pub fn check_read(&self, cut: &mut Cut, keys: &[Key], reply: &Reply) -> Verdict {
        ensure!(keys.len() == reply.versions.len(), "{keys:?} were answered by {reply:?}");
        for (&key, version) in keys.iter().zip(&reply.versions) {
            let (sight, past) = self.identify(key, version, reply.time)?;
            let first = *cut.seen[key].get_or_insert(sight);
            ensure!(first == sight, "unrepeatable read of {}: {first:?}, {sight:?}", KEYS[key]);
            cut.past.join(past);
            cut.past.0[key] = cut.past.0[key].max(sight);
        }
        for ((key, seen), known) in KEYS.iter().zip(cut.seen).zip(cut.past.0) {
            let Some(seen) = seen else { continue };
            ensure!(seen.stamp >= known.stamp, "stale read of {key}: {seen:?} after {known:?}");
            ensure!(seen >= known, "{key} came back after it had expired: {seen:?}");
        }
        Ok(())
    }

    /// The store must have the last write of every key.
    pub fn check_store(&self, store: &Store) -> Verdict {
        (0..KEYS.len()).try_for_each(|key| self.check_latest(key, &store.version(&name(key))))
    }

    pub fn check_cache<T>(&self, node: &Node<T>) -> Verdict {
        (0..KEYS.len()).try_for_each(|key| {
            node.resident(&name(key)).map_or(Ok(()), |version| self.check_latest(key, &version))
        })
    }

    fn check_latest(&self, key: Key, version: &Version) -> Verdict {
        let (seen, latest) = (self.identify(key, version, 0)?.0.stamp, self.latest(key));
        ensure!(seen == latest, "no convergence: {} is at {seen:?}, not {latest:?}", KEYS[key]);
        Ok(())
    }

    pub fn latest(&self, key: Key) -> Stamp {
        *self.facts[key].last_key_value().expect("a key has a first version").0
    }

    fn note_write(&mut self, write: &Write, mut past: Past) -> Verdict {
        let stamp = write.stamp;
        ensure!(
            past.0.iter().all(|earlier| earlier.stamp < stamp),
            "a stamp contradicts causality: {stamp:?} after {past:?}"
        );
        for mutation in &write.mutations {
            past.0[key_of(mutation)] = Sight { stamp, is_gone: false };
        }
        for mutation in &write.mutations {
            let (key, version) = (key_of(mutation), write.version(mutation));
            if key == COUNTER {
                self.count += 1;
                ensure!(
                    count_in(&version.value) == self.count,
                    "increments do not add up: number {} wrote {version:?}",
                    self.count
                );
            }
            let twin = self.facts[key].insert(stamp, Fact { version, past });
            ensure!(twin.is_none(), "two writes have the stamp {stamp:?}");
        }
        Ok(())
    }

    /// Finds the write that `version` came from. One without a dot stands for the key's last write
    /// up to its stamp, which must have been over by then.
    fn identify(&self, key: Key, version: &Version, time: Micros) -> Verdict<(Sight, &Past)> {
        let explains = |fact: &Fact| match (version.dot(), fact.version.dot()) {
            (Some(_), _) => fact.version == *version,
            (None, None) => fact.version.value == version.value,
            (None, Some(_)) => {
                version.value.is_none() && fact.version.value_at(version.stamp.time()).is_none()
            }
        };
        let last = self.facts[key].range(..=version.stamp).next_back();
        let (&stamp, fact) = last
            .filter(|(_, fact)| explains(fact))
            .ok_or_else(|| format!("no write explains {} = {version:?}", KEYS[key]))?;
        Ok((Sight { stamp, is_gone: version.value_at(time).is_none() }, &fact.past))
    }
}

fn count_in(value: &Option<Bytes>) -> i64 {
    value.as_ref().map_or(0, |text| parse_integer(text).expect("the counter is a number"))
}
