//! Moving writes from the I-cache into the C-cache (rule 3).

use std::sync::Arc;

use super::Node;
use crate::{Clock, Dot, Write, icache::BrokenChain, rule::Rule};

impl<T> Node<T> {
    pub(super) fn holds(&self, clock: &Clock) -> bool {
        self.icache.received().covers(clock)
    }

    /// Takes a logged write from the ring or from this node's own append. What finds no room, or
    /// follows a gap, is left to the log.
    pub(super) fn receive(&mut self, write: Arc<Write>) {
        let dot = write.dot();
        if self.is_icache_full() {
            self.relieve_icache();
        }
        if !self.is_icache_full() {
            self.enqueue(write);
        }
        self.catch_up.want(dot);
    }

    pub(super) fn enqueue(&mut self, write: Arc<Write>) {
        let chain = self.icache.receive(write, self.now.steady);
        self.check_chain(chain);
        self.has_moved = true;
    }

    pub(super) fn check_chain(&mut self, chain: Result<(), BrokenChain>) {
        self.went_backwards |= chain.is_err() && self.config.follows(Rule::Regression);
    }

    pub(super) fn is_icache_full(&self) -> bool {
        self.icache.bytes() > self.config.icache_bytes()
    }

    /// Makes room without waiting for the ring. Integrating early is safe; its price is that other
    /// nodes may have to catch up with the tokens that this one hands out.
    pub(super) fn relieve_icache(&mut self) {
        if self.is_icache_full() {
            self.integrate(&self.icache.closed_prefix());
        }
        if self.is_icache_full() {
            self.icache.drop_early();
        }
    }

    /// `clock` must be closed and held.
    pub(super) fn integrate(&mut self, clock: &Clock) {
        if self.frontier.covers(clock) {
            return;
        }
        assert!(self.holds(clock) || !self.config.follows(Rule::HoldCheck));
        for dot in clock.dots() {
            while let Some(held) = self.icache.pop_up_to(dot) {
                self.apply(&held.write);
                if dot.slot == self.slot {
                    self.visibility_lag =
                        self.visibility_lag.max(Some(self.now.steady.saturating_sub(held.since)));
                }
            }
            self.frontier
                .include(Dot { seq: dot.seq.min(self.icache.received().get(dot.slot)), ..dot });
        }
        self.has_moved = true;
    }

    fn apply(&mut self, write: &Write) {
        // A refused write has no mutation, so its stamp, which may be far ahead, goes nowhere.
        for mutation in &write.mutations {
            let version = write.version(mutation);
            self.highest = self.highest.max(write.stamp);
            if write.stamp.slot() == self.slot {
                self.shared.forget(&mutation.key, &version);
            }
            let is_resident =
                self.ccache.integrate(&self.config, &mutation.key, &version, self.now.steady);
            if !is_resident && self.config.follows(Rule::Pin) {
                self.fills.note_passed_over(&mutation.key, version);
            }
        }
    }
}
