//! Replaces a credential in stages, since pods get a changed Secret at different times.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Beyond this many, the oldest replaced value stops working before its grace period is over.
const MAX_RETIRING: usize = 8;

/// A new value is first accepted, then presented, and only then is the old one refused. Each stage
/// starts once everyone has the one before, so any two parties always agree on some value.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Staged<T> {
    current: T,
    next: Option<T>,
    /// Newest first, each with the Unix time at which it was replaced.
    retiring: Vec<(T, i64)>,
}

impl<T: PartialEq> Staged<T> {
    pub fn new(current: T) -> Self {
        Self { current, next: None, retiring: Vec::new() }
    }

    /// The value to present.
    pub fn current(&self) -> &T {
        &self.current
    }

    /// The values to accept, the current one first.
    pub fn accepted(&self) -> impl Iterator<Item = &T> {
        [&self.current]
            .into_iter()
            .chain(&self.next)
            .chain(self.retiring.iter().map(|(value, _)| value))
    }

    pub fn is_settled(&self) -> bool {
        self.next.is_none() && self.retiring.is_empty()
    }

    /// Moves at most one stage. `delivered` says that everyone has the state as it is before this call.
    pub fn advance(&mut self, wanted: Option<T>, delivered: bool, grace: Duration, now: Timestamp) {
        if let Some(wanted) =
            wanted.filter(|wanted| wanted != self.next.as_ref().unwrap_or(&self.current))
        {
            self.next = (wanted != self.current).then_some(wanted);
        } else if delivered && let Some(next) = self.next.take() {
            self.retiring.insert(0, (std::mem::replace(&mut self.current, next), now.as_second()));
            self.retiring.truncate(MAX_RETIRING);
        } else if delivered {
            self.retiring.retain(|(_, since)| now.as_second().abs_diff(*since) < grace.as_secs());
        }
    }
}
