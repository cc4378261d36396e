//! The time that the state machine is given.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Instant, SystemTime},
};

use causalmesh_protocol::{Micros, Now};

use super::Engine;

/// A machine's clock that is further than this from the store's is not believed.
const MAX_SKEW: Micros = 1_000_000;
/// A slower answer says too little about when the store read its clock.
const MAX_ROUND_TRIP: Micros = 500_000;

/// Wall time runs on the steady clock, and is set only when it can be compared with the store's.
/// So one machine's wrong clock neither expires keys early nor has its writes refused.
pub(super) struct Clocks {
    started: Instant,
    /// The wall time at `started`.
    origin: AtomicU64,
}

impl Clocks {
    pub fn new() -> Self {
        Self { started: Instant::now(), origin: AtomicU64::new(system_time()) }
    }

    pub fn now(&self) -> Now {
        let steady = self.started.elapsed().as_micros() as Micros;
        Now { wall: self.origin.load(Relaxed) + steady, steady }
    }

    /// Takes the store's time from the answer to a call made at `asked`, and returns the seconds
    /// that are now added to the machine's clock.
    fn compare(&self, asked: Now, store_time: Micros) -> Option<f64> {
        let (steady, system) = (self.now().steady, system_time());
        let wall = believed_time(system, store_time, steady - asked.steady)?;
        self.origin.store(wall.saturating_sub(steady), Relaxed);
        Some((wall as f64 - system as f64) / 1e6)
    }
}

impl Engine {
    pub(super) fn compare_clocks(&self, asked: Now, store_time: u64) {
        let Some(correction) = self.clocks.compare(asked, store_time) else { return };
        if correction != 0.0 && self.metrics.clock_correction.get() == 0.0 {
            tracing::warn!(
                seconds = correction,
                "following the store's clock, which is far from this machine's: fix one"
            );
        }
        self.metrics.clock_correction.set(correction);
    }
}

fn believed_time(system: Micros, store_time: Micros, round_trip: Micros) -> Option<Micros> {
    let store_now = store_time + round_trip / 2;
    (round_trip <= MAX_ROUND_TRIP).then_some(if system.abs_diff(store_now) > MAX_SKEW {
        store_now
    } else {
        system
    })
}

fn system_time() -> Micros {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as Micros
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Micros = 3_600_000_000;

    #[test]
    fn a_clock_far_from_the_stores_gives_way_to_it() {
        assert_eq!(believed_time(5 * HOUR + 900_000, 5 * HOUR, 0), Some(5 * HOUR + 900_000));
        assert_eq!(believed_time(6 * HOUR, 5 * HOUR, 2_000), Some(5 * HOUR + 1_000));
        assert_eq!(believed_time(4 * HOUR, 5 * HOUR, 2_000), Some(5 * HOUR + 1_000));
    }

    #[test]
    fn an_answer_that_was_held_up_sets_nothing() {
        assert_eq!(believed_time(6 * HOUR, 5 * HOUR, HOUR), None);
    }
}
