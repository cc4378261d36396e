//! A node's side of one slot, without the node.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use causalmesh_protocol::{
    Claim, Clock, Condition, Dot, Heads, Mutation, Outcome, Proposal, Slot, Stamp, StoreId,
    Version, Write,
};
use causalmesh_store::{Retention, Store, StoreError, Trimmed};
use causalmesh_test_servers::wait_for;
use futures::future::BoxFuture;

pub const SECOND: u64 = 1_000_000;
pub const HOUR: u64 = 3600 * SECOND;
pub const CLUSTER: &str = "ours";

pub const KEEP_ALL: Retention =
    Retention { log_age: Duration::MAX, log_bytes: u64::MAX, tombstone_grace: Duration::MAX };
pub const KEEP_NO_LOG: Retention = Retention { log_age: Duration::ZERO, ..KEEP_ALL };
pub const KEEP_NOTHING: Retention = Retention { tombstone_grace: Duration::ZERO, ..KEEP_NO_LOG };

pub fn set(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Mutation {
    Mutation::set(key.as_ref().to_vec(), value.as_ref().to_vec())
}

pub fn set_until(key: &str, value: &str, end: u64) -> Mutation {
    Mutation { expires_at: Some(end), ..set(key, value) }
}

pub fn delete(key: impl AsRef<[u8]>) -> Mutation {
    Mutation::delete(key.as_ref().to_vec())
}

/// The version that a proposal gives its first key.
pub fn version_of(proposal: &Proposal) -> Version {
    proposal.write.version(&proposal.write.mutations[0])
}

/// Makes `proposal` depend on `key` being as `seen`.
pub fn only_if(key: &str, seen: &Version, mut proposal: Proposal) -> Proposal {
    proposal.conditions.push(Condition {
        key: key.to_owned().into(),
        stamp: seen.stamp,
        value: seen.value.clone(),
    });
    proposal
}

#[derive(Clone)]
pub struct Writer {
    pub store: Arc<dyn Store>,
    pub id: StoreId,
    pub claim: Claim,
    pub clock: Clock,
    pub previous: Stamp,
    /// Of the next stamp. It starts an hour ago, so that graces can pass without waiting.
    pub time: u64,
}

impl Writer {
    pub async fn claim(store: Arc<dyn Store>, slot: Slot) -> Self {
        let id = store.open(Some(CLUSTER)).await.unwrap().identity.id;
        let (claim, heads) = store.claim(id, slot, rand::random()).await.unwrap();
        let time = (heads.now - HOUR).max(heads.highest.time() + 1);
        Self { store, id, claim, previous: heads.last_stamp(slot), clock: heads.clock, time }
    }

    pub fn propose(&mut self, mutations: impl IntoIterator<Item = Mutation>) -> Proposal {
        self.time += 1;
        self.propose_at(self.time - 1, mutations)
    }

    pub fn propose_at(
        &mut self,
        time: u64,
        mutations: impl IntoIterator<Item = Mutation>,
    ) -> Proposal {
        let slot = self.claim.slot;
        self.clock.include(Dot { slot, seq: self.clock.get(slot) + 1 });
        let stamp = Stamp::new(time, slot);
        let previous = std::mem::replace(&mut self.previous, stamp);
        let write = Write {
            stamp,
            previous,
            clock: self.clock.clone(),
            mutations: mutations.into_iter().collect(),
        };
        Proposal { write, conditions: Vec::new() }
    }

    pub fn send(
        &self,
        proposals: &[&Proposal],
    ) -> BoxFuture<'static, Result<Vec<Outcome>, StoreError>> {
        self.store.append(self.id, self.claim, proposals.iter().copied().cloned().collect())
    }

    /// Sends again after an unknown outcome, as a node does.
    pub async fn deliver(&self, proposals: &[&Proposal]) -> Vec<Outcome> {
        wait_for("the append's outcome", async || match self.send(proposals).await {
            Err(StoreError::Unavailable(_)) => None,
            result => Some(result.unwrap()),
        })
        .await
    }

    /// Appends one write, which must be applied.
    pub async fn write(&mut self, mutations: impl IntoIterator<Item = Mutation>) -> Proposal {
        let proposal = self.propose(mutations);
        assert_eq!(self.send(&[&proposal]).await, Ok(vec![Outcome::Applied]));
        proposal
    }

    pub async fn get(&self, key: impl AsRef<[u8]>) -> Version {
        let found = self
            .store
            .read(self.id, &[Bytes::copy_from_slice(key.as_ref())], usize::MAX)
            .await
            .unwrap();
        found.versions[0].clone().unwrap()
    }

    pub async fn heads(&self) -> Heads {
        self.store.poll(self.id, CLUSTER).await.unwrap()
    }

    /// The whole log after `after`, page by page.
    pub async fn log(&self, mut after: Clock, page_bytes: usize) -> Vec<Write> {
        let mut writes = Vec::new();
        loop {
            let page = self.store.read_log(self.id, &after, page_bytes).await.unwrap();
            if page.writes.is_empty() {
                return writes;
            }
            page.writes.iter().for_each(|write| after.include(write.dot()));
            writes.extend(page.writes);
        }
    }

    pub async fn trim(&self, retention: Retention) -> Trimmed {
        self.store.trim(self.id, &retention).await.unwrap()
    }

    /// The keys of a whole scan, sorted and without repeats.
    pub async fn scan(&self, count: usize) -> Vec<Bytes> {
        let (mut keys, mut cursor) = (std::collections::BTreeSet::new(), 0);
        loop {
            let page = self.store.scan(cursor, count).await.unwrap();
            keys.extend(page.keys);
            cursor = page.cursor;
            if cursor == 0 {
                return keys.into_iter().collect();
            }
        }
    }
}
