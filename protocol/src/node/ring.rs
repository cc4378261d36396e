//! The two rounds (rule 2).

use std::sync::Arc;

use super::Node;
use crate::{Clock, Dot, Message, Micros, Now, Slot, Write, rule::Rule};

/// A round that has not made its writes stable by then was probably lost, and is sent again.
const ROUND_TIMEOUT: Micros = 250_000;

impl<T> Node<T> {
    /// Follows a new ring, given by its slots in order. Messages on the old one may be lost, so
    /// this node's unstable writes start their rounds again. The caches stay.
    pub fn handle_ring(&mut self, now: Now, members: Vec<Slot>) {
        self.now = now;
        self.members = members;
        self.links.retain(&self.members, self.successor());
        let unstable: Vec<_> = self.icache.queued(self.slot).cloned().collect();
        unstable.into_iter().for_each(|write| self.send_write(write));
        self.repeat_round();
        self.settle();
    }

    /// Takes one frame from a peer that uses the same store identity.
    pub fn handle_frame(&mut self, now: Now, messages: Vec<Message>) {
        self.now = now;
        for message in messages {
            if !self.is_serving() {
                return;
            }
            match message {
                Message::Write { hop, write } => {
                    // A duplicate goes on too: that this node has it says nothing of the next.
                    self.receive(write.clone());
                    self.forward_write(hop, write);
                }
                Message::Round { hop, origin, clock } => {
                    if usize::from(hop) >= self.members.len() {
                        self.catch_up.want_all(&clock);
                    } else {
                        self.catch_up.want(Dot { slot: origin, seq: clock.get(origin) });
                    }
                    if self.is_member() {
                        self.forward_round(hop, origin, clock);
                    }
                }
                Message::Stable(clock) => self.integrate_when_held(clock),
            }
        }
        self.settle();
    }

    /// A bit for each slot for which [`poll_frame`](Self::poll_frame) has something.
    pub fn pending_links(&self) -> u64 {
        self.links.pending()
    }

    /// Messages are batched here: the later it is called, the more share one frame.
    pub fn poll_frame(&mut self, peer: Slot) -> Option<Vec<Message>> {
        self.links.take_frame(peer, self.config.batch_bytes())
    }

    /// Puts one of this node's logged writes on the ring. A node that the ring has dropped hands its
    /// writes to the first member, which starts their rounds in its place.
    pub(super) fn send_write(&mut self, write: Arc<Write>) {
        if self.is_member() {
            self.forward_write(0, write)
        } else {
            self.send(Message::Write { hop: 0, write })
        }
    }

    /// Starts the rounds for this node's writes within `clock`, which are on the ring already.
    pub(super) fn start_round(&mut self, clock: Clock) {
        self.last_round = (clock.clone(), self.now.steady);
        if self.is_member() {
            self.forward_round(0, self.slot, clock);
        } else {
            self.send(Message::Round { hop: 0, origin: self.slot, clock });
        }
    }

    pub(super) fn repeat_overdue_round(&mut self) {
        if self.now.steady >= self.last_round.1 + ROUND_TIMEOUT {
            self.repeat_round();
        }
    }

    fn repeat_round(&mut self) {
        if self.has_unstable_writes() && self.is_serving() {
            self.start_round(self.last_round.0.clone());
        }
    }

    pub(super) fn has_unstable_writes(&self) -> bool {
        !self.frontier.covers(&self.last_round.0)
    }

    fn forward_write(&mut self, hop: u8, write: Arc<Write>) {
        if usize::from(hop) + 1 < self.members.len() && self.is_member() {
            self.send(Message::Write { hop: hop + 1, write });
        }
    }

    fn forward_round(&mut self, hop: u8, origin: Slot, clock: Clock) {
        let rounds = if self.config.follows(Rule::SecondRound) { 2 } else { 1 };
        if usize::from(hop) + 1 < rounds * self.members.len() && self.members.len() > 1 {
            return self.send(Message::Round { hop: hop + 1, origin, clock });
        }
        let is_told = |peer: &&Slot| **peer != self.slot && self.config.follows(Rule::Announce);
        for &peer in self.members.iter().filter(is_told) {
            self.links.announce(peer, &clock);
        }
        self.integrate_when_held(clock);
    }

    fn send(&mut self, message: Message) {
        if let Some(successor) = self.successor() {
            self.counters.dropped_messages +=
                self.links.push(successor, message, self.config.link_bytes());
        }
    }

    fn is_member(&self) -> bool {
        self.members.contains(&self.slot)
    }

    fn successor(&self) -> Option<Slot> {
        let next =
            self.members.iter().position(|&slot| slot == self.slot).map_or(0, |index| index + 1);
        self.members.get(next).or(self.members.first()).copied().filter(|&slot| slot != self.slot)
    }
}
