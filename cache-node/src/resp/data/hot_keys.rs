//! Conditional writes to one key, from many connections, share their trips to the store.
//!
//! One at a time, a counter could be raised only once in two round trips.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use bytes::Bytes;
use causalmesh_protocol::{Error, Micros};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Op, plan::update};
use crate::{engine::Engine, resp::reply::Reply};

struct Job {
    ops: Vec<Op>,
    attempts: usize,
    deadline: Micros,
    replies: oneshot::Sender<Result<Vec<Reply>, Error>>,
}

/// For each key that is being updated, the jobs for the next update: at most one a connection.
#[derive(Clone, Default)]
pub(in crate::resp) struct HotKeys(Arc<Mutex<HashMap<Bytes, Vec<Job>>>>);

impl HotKeys {
    /// As [`update()`], for commands that name no key but `key`.
    pub(super) async fn update(
        &self,
        engine: &Arc<Engine>,
        key: Bytes,
        ops: Vec<Op>,
        attempts: usize,
        deadline: Micros,
    ) -> Result<Vec<Reply>, Error> {
        let (replies, receiver) = oneshot::channel();
        let job = Job { ops, attempts, deadline, replies };
        match self.0.lock().entry(key) {
            Entry::Occupied(mut waiting) => waiting.get_mut().push(job),
            Entry::Vacant(idle) => {
                tokio::spawn(self.clone().work(engine.clone(), idle.key().clone()));
                idle.insert(vec![job]);
            }
        }
        receiver.await.unwrap_or(Err(Error::OutcomeUnknown))
    }

    async fn work(self, engine: Arc<Engine>, key: Bytes) {
        while let Some(jobs) = self.take_jobs(&key) {
            let ops: Vec<_> = jobs.iter().flat_map(|job| job.ops.iter().cloned()).collect();
            let attempts = jobs.iter().map(|job| job.attempts).max().unwrap_or_default();
            let deadline = jobs.iter().map(|job| job.deadline).max().unwrap_or_default();
            let inputs = vec![key.clone()];
            let update =
                async { update(&engine.replica()?, inputs, ops, attempts, deadline).await };
            let mut outcome = update.await.map(Vec::into_iter);
            for job in jobs {
                let replies = outcome.as_mut().map(|all| all.take(job.ops.len()).collect());
                job.replies.send(replies.map_err(|error| error.clone())).ok();
            }
        }
    }

    fn take_jobs(&self, key: &Bytes) -> Option<Vec<Job>> {
        let mut keys = self.0.lock();
        let jobs = std::mem::take(keys.get_mut(key)?);
        if jobs.is_empty() {
            keys.remove(key);
        }
        Some(jobs).filter(|jobs| !jobs.is_empty())
    }
}
