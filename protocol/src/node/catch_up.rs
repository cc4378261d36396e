//! Getting from the store's log what the ring did not bring (rule 7), and noticing a store that
//! went backwards (rule 13).

use std::sync::Arc;

use super::{Node, RETRY_PAUSE, StoreRequest};
use crate::{Clock, Dot, Heads, LogPage, Micros, Now, Stamp, ccache::CCache, rule::Rule};

/// How often a node reads the store's heads.
pub const POLL_INTERVAL: Micros = 1_000_000;
/// Further targets are joined into the last, so the earlier ones are reached even under load.
const MAX_TARGETS: usize = 8;

/// What the node knew to be logged before it sent a request. Only this may be compared with the
/// answer, since the ring can bring newer writes while the answer is on its way.
#[derive(Clone, Debug)]
pub(super) struct Known {
    logged: Clock,
    ends: Vec<(Dot, Stamp)>,
}

impl Known {
    fn is_kept_by(&self, heads: &Heads) -> bool {
        let is_same_write = |&(dot, stamp): &(Dot, Stamp)| {
            heads.clock.get(dot.slot) != dot.seq || heads.last_stamp(dot.slot) == stamp
        };
        heads.clock.covers(&self.logged) && self.ends.iter().all(is_same_write)
    }
}

#[derive(Clone, Debug)]
pub(super) struct CatchUp {
    /// Logged writes that the node should hold. It reads the log until it does.
    wanted: Clock,
    /// Closed clocks to integrate as soon as they are held.
    targets: Vec<Clock>,
    log_read: Option<Known>,
    next_log_read_at: Micros,
    poll: Option<Known>,
    next_poll_at: Micros,
    /// The heads at the last poll. By the next one, the ring or their own polls have brought them
    /// to all nodes, so integrating them makes nobody wait.
    polled: Clock,
}

impl CatchUp {
    pub fn new(now: Micros) -> Self {
        Self {
            wanted: Clock::default(),
            targets: Vec::new(),
            log_read: None,
            next_log_read_at: now,
            poll: None,
            next_poll_at: now + POLL_INTERVAL,
            polled: Clock::default(),
        }
    }

    pub fn want(&mut self, dot: Dot) {
        self.wanted.include(dot);
    }

    pub fn want_all(&mut self, clock: &Clock) {
        self.wanted.join(clock);
    }
}

impl<T> Node<T> {
    pub fn handle_log(&mut self, now: Now, page: Option<LogPage>) {
        self.now = now;
        let known = self.catch_up.log_read.take().expect("a log read is out");
        let Some(LogPage { heads, writes }) = page else {
            self.catch_up.next_log_read_at = now.steady + RETRY_PAUSE;
            return;
        };
        if !self.accept_heads(&known, &heads) {
            return;
        }
        if writes.is_empty() {
            self.catch_up.next_log_read_at = now.steady + RETRY_PAUSE;
        }
        writes.into_iter().for_each(|write| self.enqueue(Arc::new(write)));
        if !self.is_serving() {
            return;
        }
        self.integrate_held_targets();
        self.relieve_icache();
        if self.is_icache_full() {
            self.drop_caches(&heads);
        }
        self.hurry_reads();
        self.settle();
    }

    pub fn handle_heads(&mut self, now: Now, heads: Option<Heads>) {
        self.now = now;
        let known = self.catch_up.poll.take().expect("a poll is out");
        self.catch_up.next_poll_at = now.steady + POLL_INTERVAL;
        let Some(heads) = heads.filter(|heads| self.accept_heads(&known, heads)) else { return };
        if self.config.follows(Rule::Poll) {
            self.catch_up.want_all(&heads.clock);
            let previous = std::mem::replace(&mut self.catch_up.polled, heads.clock);
            self.integrate_when_held(previous);
        }
        self.settle();
    }

    pub(super) fn can_read_log(&self) -> bool {
        let CatchUp { wanted, log_read, next_log_read_at, .. } = &self.catch_up;
        !self.holds(wanted) && log_read.is_none() && self.now.steady >= *next_log_read_at
    }

    pub(super) fn next_log_read(&mut self) -> Option<StoreRequest> {
        self.can_read_log().then(|| {
            self.catch_up.log_read = Some(self.known());
            StoreRequest::ReadLog {
                after: self.icache.received().clone(),
                max_bytes: self.config.batch_bytes(),
            }
        })
    }

    pub(super) fn can_poll(&self) -> bool {
        self.catch_up.poll.is_none() && self.now.steady >= self.catch_up.next_poll_at
    }

    pub(super) fn next_poll(&mut self) -> Option<StoreRequest> {
        self.can_poll().then(|| {
            self.catch_up.poll = Some(self.known());
            StoreRequest::Poll
        })
    }

    /// Integrates the closed `clock`, and nothing beyond it: a node that ran ahead of the ring would
    /// make all others follow, through the tokens that it hands out.
    pub(super) fn integrate_when_held(&mut self, clock: Clock) {
        if self.holds(&clock) {
            return self.integrate(&clock);
        }
        self.catch_up.want_all(&clock);
        match self.catch_up.targets.get_mut(MAX_TARGETS - 1) {
            Some(last) => last.join(&clock),
            None => self.catch_up.targets.push(clock),
        }
    }

    pub(super) fn integrate_held_targets(&mut self) {
        while let Some(index) = self.catch_up.targets.iter().position(|target| self.holds(target)) {
            let target = self.catch_up.targets.remove(index);
            self.integrate(&target);
        }
    }

    /// Counts all that the store has logged as integrated and evicted.
    pub(super) fn start_cold(&mut self, heads: &Heads) {
        let chain = self.icache.skip_to(heads, self.now.steady);
        self.check_chain(chain);
        self.frontier.join(&heads.clock);
        self.highest = self.highest.max(heads.highest);
        self.ccache = CCache::new(&self.config, self.highest);
        self.shared.forget_within(&self.frontier);
        self.restart_reads();
    }

    fn drop_caches(&mut self, heads: &Heads) {
        self.counters.cold_starts += 1;
        self.start_cold(heads);
    }

    pub(super) fn known(&self) -> Known {
        let mut logged = self.catch_up.wanted.clone();
        logged.join(self.icache.received());
        Known { logged, ends: self.icache.ends().collect() }
    }

    pub(super) fn check_heads(&mut self, known: &Known, heads: &Heads) {
        self.went_backwards |= !known.is_kept_by(heads) && self.config.follows(Rule::Regression);
    }

    /// Checks the store against what was known, and says whether the node can go on.
    fn accept_heads(&mut self, known: &Known, heads: &Heads) -> bool {
        self.check_heads(known, heads);
        self.appends.note_heads(heads);
        if self.is_serving() && !self.holds(&heads.trimmed) && self.config.follows(Rule::ColdStart)
        {
            self.drop_caches(heads);
        }
        self.is_serving()
    }
}
