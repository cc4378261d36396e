//! The memory that connections hold in requests and replies, bounded for the port as a whole.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, ready},
};

use futures::{FutureExt, future::BoxFuture};
use tokio::sync::{Mutex, MutexGuard};

/// What each connection may hold whatever the others do.
pub(super) const ALLOWANCE: usize = 128 << 10;

pub(super) struct Room {
    /// The sum of what connections hold beyond their allowance.
    bytes: AtomicUsize,
    max_bytes: usize,
    /// While the room is full, only the holder of this takes in more. So the largest legal request
    /// fits any node, and half-read requests cannot block each other for good.
    turn: Mutex<()>,
}

impl Room {
    pub fn new(max_bytes: usize) -> Self {
        Self { bytes: AtomicUsize::new(0), max_bytes, turn: Mutex::new(()) }
    }

    pub fn share(&self) -> Share<'_> {
        Share { room: self, bytes: 0, turn: Turn::Unneeded }
    }
}

enum Turn<'a> {
    Unneeded,
    Awaited(BoxFuture<'a, MutexGuard<'a, ()>>),
    Held { _guard: MutexGuard<'a, ()> },
}

/// One connection's part of the room.
pub(super) struct Share<'a> {
    room: &'a Room,
    bytes: usize,
    turn: Turn<'a>,
}

impl Share<'_> {
    /// Says how much the connection holds now.
    pub fn set(&mut self, held: usize) {
        let bytes = held.saturating_sub(ALLOWANCE);
        if bytes != self.bytes {
            self.room.bytes.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
        if !self.is_crowding() {
            self.turn = Turn::Unneeded;
        }
    }

    pub fn is_past_allowance(&self) -> bool {
        self.bytes > 0
    }

    /// The connection is one of those that keep the room full.
    pub fn is_crowding(&self) -> bool {
        self.is_past_allowance() && self.room.bytes.load(Relaxed) > self.room.max_bytes
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.turn, Turn::Awaited(_))
    }

    /// Leaves the queue for the turn, where a connection that does something else would hold it up.
    pub fn stop_waiting(&mut self) {
        if self.is_waiting() {
            self.turn = Turn::Unneeded;
        }
    }

    /// Ready when the connection may take in more.
    pub fn poll_growth(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if matches!(self.turn, Turn::Unneeded) && self.is_crowding() {
            self.turn = Turn::Awaited(self.room.turn.lock().boxed());
        }
        if let Turn::Awaited(turn) = &mut self.turn {
            self.turn = Turn::Held { _guard: ready!(turn.poll_unpin(cx)) };
        }
        Poll::Ready(())
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.set(0);
    }
}
