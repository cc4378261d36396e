//! Reads that have to wait.

use std::collections::BTreeMap;

use super::{Node, PATIENCE, Read, ReadMode, Reply, Session, lookup::Obstacle};
use crate::{
    Clock, Error, Micros, Now,
    limits::{MAX_REQUEST_BYTES, check_request},
};

/// A key's share of its request, its pin and the queue of keys for the store.
const WAITING_KEY_BYTES: usize = 320;

pub(super) type ReadId = u64;

#[derive(Clone, Debug)]
struct Waiting<T> {
    read: Read,
    tag: T,
    weight: usize,
    /// Its keys cannot be evicted, so each miss brings it closer to an answer.
    is_pinned: bool,
    /// The keys that it still needs from the store, and the bytes of those that it got.
    unfilled: usize,
    filled_bytes: usize,
    /// Keys and reasons that were counted already.
    missed: usize,
    waited_to_catch_up: bool,
    waited_for_own_write: bool,
}

#[derive(Clone, Debug)]
enum Awaited {
    Held(Clock),
    Integrated { clock: Clock, since: Micros },
}

#[derive(Clone, Debug)]
pub(super) struct Reads<T> {
    waiting: BTreeMap<ReadId, Waiting<T>>,
    /// Those of `waiting` that wait for writes and not for keys.
    blocked: BTreeMap<ReadId, Awaited>,
    next_id: ReadId,
    bytes: usize,
}

impl<T> Default for Reads<T> {
    fn default() -> Self {
        Self { waiting: BTreeMap::new(), blocked: BTreeMap::new(), next_id: 0, bytes: 0 }
    }
}

impl<T> Reads<T> {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Session {
    pub(super) fn weight(&self) -> usize {
        if let Self::Token(token) = self { token.weight() } else { 0 }
    }
}

impl<T> Node<T> {
    /// Returns the reply if the read needs no wait. Otherwise calls `tag` and replies later.
    pub fn handle_read(
        &mut self,
        now: Now,
        mut read: Read,
        tag: impl FnOnce() -> T,
    ) -> Option<Result<Reply, Error>> {
        self.now = now;
        if let Err(error) = check_request(read.keys.iter().map(|key| (&key[..], 0))) {
            return Some(Err(error));
        }
        if !self.is_serving() {
            return Some(Err(Error::NotServing));
        }
        let reply = match self.look_up(&mut read, false) {
            Ok((versions, time)) => {
                self.counters.hits += versions.len() as u64;
                Some(Ok(Reply { session: read.session, versions, time }))
            }
            Err(Obstacle::Failed(error)) => Some(Err(self.count_failure(error))),
            Err(_) if self.reads.bytes > self.config.waiting_read_bytes() => {
                Some(Err(Error::Overloaded))
            }
            Err(obstacle) => {
                let id = self.park(read, tag());
                self.wait(id, obstacle);
                None
            }
        };
        if self.has_moved || reply.is_none() {
            self.settle();
        }
        reply
    }

    /// One of the keys that read `id` asked the store for is resident now, with a value of `bytes`.
    pub(super) fn note_filled(&mut self, id: ReadId, bytes: usize) {
        let Some(waiting) = self.reads.waiting.get_mut(&id) else { return };
        waiting.unfilled -= 1;
        waiting.filled_bytes += bytes;
        if waiting.filled_bytes > MAX_REQUEST_BYTES {
            self.fail_read(id, Error::ReplyTooLarge);
        } else if waiting.unfilled == 0 {
            self.resume(id);
        }
    }

    pub(super) fn resume_blocked_reads(&mut self) {
        let is_over = |_: &ReadId, awaited: &mut Awaited| match awaited {
            Awaited::Held(clock) => self.icache.received().covers(clock),
            Awaited::Integrated { clock, .. } => self.frontier.covers(clock),
        };
        let unblocked: Vec<_> = self.reads.blocked.extract_if(.., is_over).collect();
        unblocked.into_iter().for_each(|(id, _)| self.resume(id));
    }

    /// Stops waiting for a ring that is slow or broken.
    pub(super) fn hurry_reads(&mut self) {
        let mut overdue = Clock::default();
        for awaited in self.reads.blocked.values() {
            if let Awaited::Integrated { clock, since } = awaited
                && self.now.steady >= since + PATIENCE
            {
                overdue.join(clock);
            }
        }
        self.integrate_when_held(overdue);
        self.hurry_fills();
    }

    /// After a cold start, the pins have missed writes. Every waiting read starts over.
    pub(super) fn restart_reads(&mut self) {
        self.fills.forget_pins();
        for (&id, waiting) in &mut self.reads.waiting {
            (waiting.is_pinned, waiting.unfilled, waiting.filled_bytes) = (false, 0, 0);
            self.reads.blocked.insert(id, Awaited::Held(Clock::default()));
        }
        self.has_moved = true;
    }

    pub(super) fn expire_reads(&mut self) {
        let due = self
            .reads
            .waiting
            .iter()
            .filter(|(_, waiting)| waiting.read.deadline <= self.now.steady);
        for (id, mode) in due.map(|(&id, waiting)| (id, waiting.read.mode)).collect::<Vec<_>>() {
            self.fail_read(
                id,
                if mode == ReadMode::Settle {
                    Error::DeadlineExceeded
                } else {
                    Error::StoreUnavailable
                },
            );
        }
    }

    pub(super) fn fail_all_reads(&mut self) {
        while let Some((&id, _)) = self.reads.waiting.first_key_value() {
            self.fail_read(id, Error::NotServing);
        }
    }

    pub(super) fn fail_read(&mut self, id: ReadId, error: Error) {
        if let Some(waiting) = self.unpark(id) {
            let error = self.count_failure(error);
            self.replies.push_back((waiting.tag, Err(error)));
        }
    }

    fn count_failure(&mut self, error: Error) -> Error {
        self.counters.snapshot_aborts += u64::from(error == Error::SnapshotExpired);
        error
    }

    fn park(&mut self, read: Read, tag: T) -> ReadId {
        let keys: usize = read.keys.iter().map(|key| key.len() + WAITING_KEY_BYTES).sum();
        let weight = size_of::<Waiting<T>>() + read.session.weight() + keys;
        let id = self.reads.next_id;
        self.reads.next_id += 1;
        self.reads.bytes += weight;
        let waiting = Waiting {
            read,
            tag,
            weight,
            is_pinned: false,
            unfilled: 0,
            filled_bytes: 0,
            missed: 0,
            waited_to_catch_up: false,
            waited_for_own_write: false,
        };
        self.reads.waiting.insert(id, waiting);
        id
    }

    fn unpark(&mut self, id: ReadId) -> Option<Waiting<T>> {
        let waiting = self.reads.waiting.remove(&id)?;
        self.reads.blocked.remove(&id);
        self.reads.bytes -= waiting.weight;
        if waiting.is_pinned {
            let gave_up = (waiting.unfilled > 0).then_some(id);
            waiting.read.keys.iter().for_each(|key| self.fills.unpin(key, gave_up));
        }
        Some(waiting)
    }

    fn resume(&mut self, id: ReadId) {
        let Some(mut waiting) = self.reads.waiting.remove(&id) else { return };
        let outcome = self.look_up(&mut waiting.read, waiting.is_pinned);
        self.reads.waiting.insert(id, waiting);
        match outcome {
            Ok((versions, time)) => {
                let Waiting { read, tag, missed, .. } = self.unpark(id).expect("it is waiting");
                if read.mode != ReadMode::Fresh {
                    self.counters.hits += versions.len().saturating_sub(missed) as u64;
                }
                self.replies.push_back((tag, Ok(Reply { session: read.session, versions, time })));
            }
            Err(obstacle) => self.wait(id, obstacle),
        }
    }

    fn wait(&mut self, id: ReadId, obstacle: Obstacle) {
        let waiting = self.reads.waiting.get_mut(&id).expect("it is waiting");
        let is_first = |waited: &mut bool| u64::from(!std::mem::replace(waited, true));
        let awaited = match obstacle {
            Obstacle::Failed(error) => return self.fail_read(id, error),
            Obstacle::Miss(indices) => {
                let Read { keys, mode, .. } = &waiting.read;
                if *mode != ReadMode::Fresh {
                    self.counters.miss_waits += u64::from(waiting.missed == 0);
                    self.counters.misses += indices.len() as u64;
                    waiting.missed += indices.len();
                }
                if !std::mem::replace(&mut waiting.is_pinned, true) {
                    keys.iter().for_each(|key| self.fills.pin(key));
                }
                waiting.unfilled = indices.len();
                return indices
                    .into_iter()
                    .for_each(|index| self.fills.request(&keys[index], id, *mode));
            }
            Obstacle::CatchUp(clock) => {
                self.counters.catch_up_waits += is_first(&mut waiting.waited_to_catch_up);
                Awaited::Held(clock)
            }
            Obstacle::OwnWrite(clock) => {
                self.counters.own_write_waits += is_first(&mut waiting.waited_for_own_write);
                Awaited::Held(clock)
            }
            Obstacle::Unstable(clock) => Awaited::Integrated { clock, since: self.now.steady },
        };
        if let Awaited::Held(clock) = &awaited {
            self.catch_up.want_all(clock);
        }
        self.reads.blocked.insert(id, awaited);
    }
}
