//! Misses: reading keys from the store into the C-cache (rule 5).

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Node, PATIENCE, RETRY_PAUSE, ReadMode, StoreRequest, catch_up::Known, read::ReadId};
use crate::{Clock, Found, Heads, Micros, Now, Stamp, Unreadable, Version, rule::Rule};

const MAX_FILLS_IN_FLIGHT: usize = 8;
const MAX_KEYS_IN_FILL: usize = 512;

/// Names one read of the store. They rise in the order of sending, from 1.
type FillId = u64;

/// A key that waiting reads need. It is not evicted, and no write to it goes unseen.
#[derive(Clone, Debug)]
struct Pin {
    holders: usize,
    /// Earlier fills were sent before the pin, so writes may have gone unseen since their reading.
    first_fill: FillId,
    last_sent: FillId,
    /// The key's stamp in the C-cache when that fill was sent.
    resident: Option<Stamp>,
    last_installed: FillId,
    /// Its place in the queue whenever it is there, so that keys are served in order of arrival.
    turn: u64,
    /// The newest write that was integrated while the key was not resident.
    passed_over: Option<Version>,
    /// Each with the earliest fill that will do for it.
    waiters: Vec<(ReadId, FillId)>,
}

/// A version from the store that may depend on writes that the node does not show yet.
#[derive(Clone, Debug)]
struct Uncovered {
    key: Bytes,
    version: Version,
    fill: FillId,
    /// The dots that the frontier must contain first.
    needs: Clock,
    since: Micros,
}

impl Uncovered {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.version.value_len()
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Fills {
    pins: BTreeMap<Bytes, Pin>,
    /// Keys to read, by turn.
    queue: BTreeMap<u64, Bytes>,
    in_flight: BTreeMap<FillId, (Vec<Bytes>, Known)>,
    uncovered: Vec<Uncovered>,
    uncovered_bytes: usize,
    last_fill: FillId,
    last_turn: u64,
    retry_at: Micros,
    /// The trimmed writes that any cached version without a dot may stand for.
    trimmed: Clock,
}

impl Fills {
    pub fn bytes(&self) -> usize {
        self.uncovered_bytes
    }

    pub fn trimmed(&self) -> &Clock {
        &self.trimmed
    }

    pub fn is_pinned(&self, key: &[u8]) -> bool {
        self.pins.contains_key(key)
    }

    #[cfg(feature = "sabotage")]
    pub fn pinned_keys(&self) -> usize {
        self.pins.len()
    }

    pub fn pin(&mut self, key: &Bytes) {
        self.last_turn += 1;
        let new = Pin {
            holders: 0,
            first_fill: self.last_fill + 1,
            last_sent: 0,
            resident: None,
            last_installed: 0,
            turn: self.last_turn,
            passed_over: None,
            waiters: Vec::new(),
        };
        self.pins.entry(key.clone()).or_insert(new).holders += 1;
    }

    pub fn unpin(&mut self, key: &[u8], gave_up: Option<ReadId>) {
        let pin = self.pins.get_mut(key).expect("the read holds a pin");
        pin.holders -= 1;
        if pin.holders == 0 {
            self.queue.remove(&pin.turn);
            self.pins.remove(key);
        } else if let Some(id) = gave_up {
            pin.waiters.retain(|&(waiter, _)| waiter != id);
        }
    }

    /// Concurrent misses share a fill. A fresh read only shares one that is sent after it came.
    pub fn request(&mut self, key: &Bytes, read: ReadId, mode: ReadMode) {
        let pin = self.pins.get_mut(key).expect("the read holds a pin");
        let earliest =
            if mode == ReadMode::Fresh { self.last_fill + 1 } else { pin.last_installed + 1 };
        pin.waiters.push((read, earliest));
        if pin.last_sent < earliest {
            self.queue.insert(pin.turn, key.clone());
        }
    }

    pub fn note_passed_over(&mut self, key: &[u8], version: Version) {
        if let Some(pin) = self.pins.get_mut(key) {
            pin.passed_over.take_if(|older| older.stamp < version.stamp);
            pin.passed_over.get_or_insert(version);
        }
    }

    pub fn forget_pins(&mut self) {
        self.pins.clear();
        self.queue.clear();
        self.uncovered.clear();
        self.uncovered_bytes = 0;
    }
}

impl<T> Node<T> {
    pub fn handle_found(&mut self, now: Now, id: u64, found: Option<Found>) {
        self.now = now;
        let (keys, known) = self.fills.in_flight.remove(&id).expect("this read is out");
        match &found {
            // Reads have a connection of their own, which alone may lead to a stale copy of the store.
            Some(found) => self.check_heads(&known, &found.heads),
            None => self.fills.retry_at = now.steady + RETRY_PAUSE,
        }
        let Found { versions, heads: Heads { trimmed, .. } } = found.unwrap_or_default();
        let mut keys = keys.into_iter();
        for (version, key) in versions.into_iter().zip(&mut keys) {
            let Ok(version) = version else {
                self.install(&key, id, version);
                continue;
            };
            let needs = match version.dot() {
                Some(dot) if self.config.follows(Rule::CoverFill) => Clock::from_iter([dot]),
                None if self.config.follows(Rule::CoverTrimmed) => trimmed.clone(),
                _ => Clock::default(),
            };
            if version.dot().is_none() {
                self.fills.trimmed.join(&trimmed);
            }
            if self.frontier.covers(&needs) {
                self.install(&key, id, Ok(version));
            } else {
                let uncovered = Uncovered { key, version, fill: id, needs, since: now.steady };
                self.fills.uncovered_bytes += uncovered.weight();
                self.fills.uncovered.push(uncovered);
            }
        }
        for unanswered in keys {
            if let Some(pin) = self.fills.pins.get(&unanswered).filter(|pin| pin.last_sent == id) {
                self.fills.queue.insert(pin.turn, unanswered);
            }
        }
        self.settle();
    }

    pub(super) fn can_fill(&self) -> bool {
        let fills = &self.fills;
        !fills.queue.is_empty()
            && fills.in_flight.len() < MAX_FILLS_IN_FLIGHT
            && fills.uncovered_bytes <= self.config.uncovered_bytes()
            && self.now.steady >= fills.retry_at
    }

    pub(super) fn next_fill(&mut self) -> Option<StoreRequest> {
        if !self.can_fill() {
            return None;
        }
        let known = self.known();
        let fills = &mut self.fills;
        fills.last_fill += 1;
        let id = fills.last_fill;
        let keys: Vec<_> = std::iter::from_fn(|| fills.queue.pop_first())
            .take(MAX_KEYS_IN_FILL)
            .map(|(_, key)| key)
            .collect();
        for key in &keys {
            let pin = fills.pins.get_mut(key).expect("a queued key is pinned");
            (pin.last_sent, pin.resident) = (id, self.ccache.stamp(key));
        }
        fills.in_flight.insert(id, (keys.clone(), known));
        Some(StoreRequest::Read { id, keys, max_bytes: self.config.batch_bytes() })
    }

    pub(super) fn install_covered(&mut self) {
        let covered: Vec<_> = self
            .fills
            .uncovered
            .extract_if(.., |found| self.frontier.covers(&found.needs))
            .collect();
        for found in covered {
            self.fills.uncovered_bytes -= found.weight();
            self.install(&found.key, found.fill, Ok(found.version));
        }
    }

    /// Fetches and integrates the writes that misses have waited too long for.
    pub(super) fn hurry_fills(&mut self) {
        let (mut needed, mut closed) = (Clock::default(), Clock::default());
        for found in
            self.fills.uncovered.iter().filter(|found| self.now.steady >= found.since + PATIENCE)
        {
            needed.join(&found.needs);
            found
                .needs
                .dots()
                .filter_map(|dot| self.icache.get(dot))
                .for_each(|write| closed.join(&write.clock));
        }
        self.catch_up.want_all(&needed);
        self.integrate_when_held(closed);
    }

    fn install(&mut self, key: &Bytes, fill: FillId, found: Result<Version, Unreadable>) {
        let is_current = |pin: &&mut Pin| fill >= pin.first_fill && fill > pin.last_installed;
        let Some(pin) =
            self.fills.pins.get_mut(key).filter(is_current).filter(|_| !self.went_backwards)
        else {
            return;
        };
        pin.last_installed = fill;
        let served: Vec<_> =
            pin.waiters.extract_if(.., |&mut (_, earliest)| earliest <= fill).collect();
        let version = match found {
            Ok(version) => pin
                .passed_over
                .take()
                .filter(|newer| newer.stamp > version.stamp)
                .unwrap_or(version),
            Err(cause) => {
                return served.into_iter().for_each(|(read, _)| self.fail_read(read, cause.into()));
            }
        };
        // That version was in the store before this read, so only another program, by deleting our
        // record of the key, can have made its stamp fall.
        let has_fallen = fill == pin.last_sent && pin.resident > Some(version.stamp);
        if has_fallen && self.ccache.stamp(key) == pin.resident {
            self.ccache.evict(key);
        }
        self.highest = self.highest.max(version.stamp);
        self.ccache.fill(&self.config, key, &version, self.now.steady);
        served.into_iter().for_each(|(read, _)| self.note_filled(read, version.value_len()));
    }
}
