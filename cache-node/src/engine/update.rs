//! Conditional writes (rule 12): read from the store, decide, append unless the keys have changed.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use causalmesh_protocol::{Condition, Error, Micros, Mutation, ReadMode, Session, Version};
use tokio::{
    sync::{Mutex, Semaphore},
    time::timeout,
};

use super::Replica;

const TURNSTILES: usize = 1024;
/// The memory of a waiting update besides its keys and values, in KiB.
const OVERHEAD_KIB: usize = 2;

pub(super) struct Updates {
    /// Updates of one key take turns on a node, so that only one from each node competes in the store.
    turnstiles: Vec<Mutex<()>>,
    hasher: RandomState,
    /// A permit for each KiB.
    room: Arc<Semaphore>,
    max_kib: u32,
}

impl Updates {
    pub fn new(max_bytes: usize) -> Self {
        let max_kib = u32::try_from(max_bytes >> 10).unwrap_or(u32::MAX);
        Self {
            turnstiles: (0..TURNSTILES).map(|_| Mutex::new(())).collect(),
            hasher: RandomState::new(),
            room: Arc::new(Semaphore::new(max_kib as usize)),
            max_kib,
        }
    }
}

impl Replica {
    /// Reads `keys` from the store and gives their versions, and the time of the read, to `decide`.
    /// Its mutations are written if none of `keys` has changed meanwhile; otherwise it is asked
    /// again. `bytes` is the size of the values that `decide` holds.
    ///
    /// The update starts at once, in a task of its own: a caller that stalls must not hold a turn.
    pub fn update<R, F>(
        self: &Arc<Self>,
        session: Session,
        keys: Vec<Bytes>,
        bytes: usize,
        deadline: Micros,
        decide: F,
    ) -> impl Future<Output = Result<(Session, R), Error>> + use<R, F>
    where
        R: Send + 'static,
        F: FnMut(&[Version], Micros) -> Result<(Vec<Mutation>, R), Error> + Send + 'static,
    {
        let kib = OVERHEAD_KIB + (bytes + keys.iter().map(Bytes::len).sum::<usize>()) / 1024;
        let room = self
            .updates
            .room
            .clone()
            .try_acquire_many_owned((kib as u32).min(self.updates.max_kib));
        let replica = self.clone();
        let task = room.map(|room| {
            tokio::spawn(async move {
                let _room = room;
                replica.run_update(session, keys, deadline, decide).await
            })
        });
        async { task.map_err(|_| Error::Overloaded)?.await.unwrap_or(Err(Error::OutcomeUnknown)) }
    }

    async fn run_update<R>(
        &self,
        session: Session,
        keys: Vec<Bytes>,
        deadline: Micros,
        mut decide: impl FnMut(&[Version], Micros) -> Result<(Vec<Mutation>, R), Error>,
    ) -> Result<(Session, R), Error> {
        let time_left = || Duration::from_micros(deadline.saturating_sub(self.now().steady));
        let turnstile = &self.updates.turnstiles
            [self.updates.hasher.hash_one(keys.first()) as usize % TURNSTILES];
        let _turn =
            timeout(time_left(), turnstile.lock()).await.map_err(|_| Error::DeadlineExceeded)?;
        while !time_left().is_zero() {
            let read = self.read(session.clone(), keys.clone(), ReadMode::Fresh, deadline).await?;
            let (mutations, outcome) = decide(&read.versions, read.time)?;
            if mutations.is_empty() {
                return Ok((read.session, outcome));
            }
            let unchanged = |(key, Version { stamp, value, .. })| Condition { key, stamp, value };
            let conditions = keys.iter().cloned().zip(read.versions).map(unchanged).collect();
            match self.write_if(read.session, mutations, conditions, deadline).await {
                Err(Error::Conflict) => {}
                written => return Ok((written?.session, outcome)),
            }
        }
        Err(Error::DeadlineExceeded)
    }
}
