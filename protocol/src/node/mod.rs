//! One node's part in the protocol.

mod append;
mod catch_up;
mod fill;
mod integrate;
mod links;
mod lookup;
mod read;
mod request;
mod ring;
mod shared;
mod usage;

use std::collections::VecDeque;

use self::{
    append::Appends, catch_up::CatchUp, fill::Fills, links::Links, read::Reads,
    shared::SharedSession,
};
pub use self::{
    catch_up::POLL_INTERVAL,
    request::{Read, ReadMode, Reply, Session, StoreRequest, WriteRequest},
    usage::{Counters, Usage},
};
use crate::{
    Clock, Config, Error, Heads, Micros, Now, Slot, Stamp, ccache::CCache, icache::ICache,
};

/// How often [`Node::handle_tick`] should be called.
pub const TICK_INTERVAL: Micros = 50_000;
/// The pause after a store call failed.
const RETRY_PAUSE: Micros = 100_000;
/// How long a read waits for the ring to make a write stable before it integrates the write anyway.
const PATIENCE: Micros = 250_000;

/// The state machine of one node, from its claim of a slot until it stops or the store's identity
/// changes. `T` is what the driver needs to get a reply to its caller.
///
/// # Driving it
///
/// Inputs are the `handle_*` methods: requests, ring membership, messages from peers, answers from
/// the store, and a tick. After any of them, take the outputs, in any order and at any pace:
///
/// - [`poll_reply`](Self::poll_reply): each request gets exactly one, by the first tick after its deadline;
/// - [`poll_store_request`](Self::poll_store_request): each must get exactly one answer, which is
///   `None` if the call failed, and appends must reach the store in the order given;
/// - [`poll_frame`](Self::poll_frame), for each of the [`pending_links`](Self::pending_links): frames
///   may be lost, but those that arrive should keep their order.
///
/// Once [`store_went_backwards`](Self::store_went_backwards) is true, or the store says that the
/// node is fenced or that its identity changed, call [`stop`](Self::stop) and take the last replies.
#[derive(Clone, Debug)]
pub struct Node<T> {
    config: Config,
    slot: Slot,
    /// The clocks as of the last input.
    now: Now,
    /// All that reads see. Closed, and within what the I-cache has received.
    frontier: Clock,
    /// At least the stamp of every version that was integrated or filled.
    highest: Stamp,
    icache: ICache,
    ccache: CCache,
    /// The slots of the ring, in order. This node need not be among them.
    members: Vec<Slot>,
    /// The clock that this node last sent on the two rounds, and when.
    last_round: (Clock, Micros),
    links: Links,
    appends: Appends<T>,
    reads: Reads<T>,
    fills: Fills,
    catch_up: CatchUp,
    shared: SharedSession,
    replies: VecDeque<(T, Result<Reply, Error>)>,
    /// Writes were received or integrated, so that what waits for them may be able to go on.
    has_moved: bool,
    went_backwards: bool,
    is_stopped: bool,
    visibility_lag: Option<Micros>,
    counters: Counters,
}

impl<T> Node<T> {
    /// Starts cold, from the heads that came with the claim of `slot`.
    pub fn new(config: Config, slot: Slot, heads: &Heads, now: Now) -> Self {
        let mut node = Self {
            slot,
            now,
            frontier: Clock::default(),
            highest: Stamp::ZERO,
            icache: ICache::default(),
            ccache: CCache::new(&config, Stamp::ZERO),
            members: Vec::new(),
            last_round: (Clock::default(), now.steady),
            links: Links::default(),
            appends: Appends::new(slot, heads),
            reads: Reads::default(),
            fills: Fills::default(),
            catch_up: CatchUp::new(now.steady),
            shared: SharedSession::new(&config),
            replies: VecDeque::new(),
            has_moved: false,
            went_backwards: false,
            is_stopped: false,
            visibility_lag: None,
            counters: Counters::default(),
            config,
        };
        node.start_cold(heads);
        node
    }

    /// Fails requests that are past their deadline, and does what else is due.
    pub fn handle_tick(&mut self, now: Now) {
        self.now = now;
        self.expire_reads();
        self.expire_writes();
        self.hurry_reads();
        self.repeat_overdue_round();
        self.ccache.trim_history(&self.config, now.steady);
        self.settle();
    }

    pub fn poll_reply(&mut self) -> Option<(T, Result<Reply, Error>)> {
        self.replies.pop_front()
    }

    /// Whether [`poll_store_request`](Self::poll_store_request) has one.
    pub fn has_store_request(&self) -> bool {
        self.is_serving()
            && (self.can_append() || self.can_fill() || self.can_read_log() || self.can_poll())
    }

    /// Writes and misses are batched here: the later it is called, the more share one request.
    pub fn poll_store_request(&mut self, now: Now) -> Option<StoreRequest> {
        self.now = now;
        if !self.is_serving() {
            return None;
        }
        self.next_append()
            .or_else(|| self.next_fill())
            .or_else(|| self.next_log_read())
            .or_else(|| self.next_poll())
    }

    /// The store has lost writes that this node knows of (rule 13). The node serves nothing more.
    pub fn store_went_backwards(&self) -> bool {
        self.went_backwards
    }

    /// Fails every open request, and all later ones.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.fail_all_reads();
        self.fail_all_writes();
    }

    fn is_serving(&self) -> bool {
        !self.is_stopped && !self.went_backwards
    }

    /// Ends every input: lets all go on that can, then returns within the memory limit.
    fn settle(&mut self) {
        while self.is_serving() && std::mem::take(&mut self.has_moved) {
            self.integrate_held_targets();
            self.relieve_icache();
            self.install_covered();
            self.resume_blocked_reads();
        }
        while self.usage_bytes() > self.config.max_memory
            && self.ccache.evict_one(|key| self.fills.is_pinned(key))
        {
            self.counters.evictions += 1;
        }
    }
}

/// What tests need to steer and inspect a node.
#[cfg(feature = "sabotage")]
impl<T> Node<T> {
    /// Evicts `key` now, unless a waiting read has pinned it.
    pub fn evict(&mut self, key: &[u8]) {
        if !self.fills.is_pinned(key) {
            self.ccache.evict(key);
        }
    }

    pub fn resident(&self, key: &[u8]) -> Option<crate::Version> {
        self.ccache.peek(key, self.now.steady).map(|(version, _)| version)
    }

    pub fn frontier(&self) -> &Clock {
        &self.frontier
    }

    pub fn received(&self) -> &Clock {
        self.icache.received()
    }

    pub fn pinned_keys(&self) -> usize {
        self.fills.pinned_keys()
    }
}
