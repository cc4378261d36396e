//! Runs workflows side by side and times them.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use causalmesh_client::{Client, Error};
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::progress;
use crate::output;

const LONGEST_LATENCY_MICROS: u64 = 3_600_000_000;
const PROGRESS_STEP: Duration = Duration::from_millis(100);
/// Some failures take no time, and a worker that meets one must not spin.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

pub trait Workload: Send + Sync + 'static {
    /// Runs one workflow to its end, adding to `aborts` each time that it has to start over.
    fn run(
        &self,
        random: &mut SmallRng,
        aborts: &mut u64,
    ) -> impl Future<Output = Result<(), Error>> + Send;
}

#[derive(Clone, Copy)]
pub struct Load {
    pub concurrency: u16,
    /// Workflows a second.
    pub rate: Option<u32>,
    pub warm_up: Duration,
    pub duration: Duration,
    pub seed: u64,
}

/// Of the workflows that ended after the warm-up.
#[derive(Clone)]
pub struct Measured {
    pub latency_micros: Histogram<u64>,
    /// Until the last workflow ended: the slowest count too.
    pub elapsed: Duration,
    pub aborts: u64,
    /// These count from the start of the warm-up.
    pub errors: u64,
    pub first_error: Option<Error>,
    /// Since the start of the warm-up, by the nodes' own count, so with other clients' reads.
    pub hit_ratio: Option<f64>,
}

struct Shared<W> {
    workload: W,
    load: Load,
    start: Instant,
    measured: Mutex<Measured>,
}

pub async fn measure(
    workload: impl Workload,
    client: &Client,
    load: Load,
    label: &str,
) -> Result<Measured> {
    let measured = Mutex::new(Measured {
        latency_micros: Histogram::new_with_max(LONGEST_LATENCY_MICROS, 3)?,
        elapsed: load.duration,
        aborts: 0,
        errors: 0,
        first_error: None,
        hit_ratio: None,
    });
    let reads_before = reads(client).await;
    let shared = Arc::new(Shared { workload, load, start: Instant::now(), measured });
    let mut seeds = SmallRng::seed_from_u64(load.seed);
    let mut workers = JoinSet::new();
    for worker in 0..load.concurrency {
        workers.spawn(shared.clone().work(worker, SmallRng::seed_from_u64(seeds.random())));
    }

    let total = load.warm_up + load.duration;
    let bar = progress::bar(label, total.as_millis() as u64);
    while let Some(left) = total.checked_sub(shared.start.elapsed()) {
        sleep(left.min(PROGRESS_STEP)).await;
        bar.set_position(shared.start.elapsed().as_millis() as u64);
    }
    workers.join_all().await;

    let hit_ratio = reads_before.zip(reads(client).await).and_then(|(before, after)| {
        output::ratio(after.0.checked_sub(before.0)?, after.1.checked_sub(before.1)?)
    });
    Ok(Measured { hit_ratio, ..shared.measured.lock().clone() })
}

/// The hits and misses of the nodes that answer.
async fn reads(client: &Client) -> Option<(u64, u64)> {
    let nodes = client.status().await.ok()?.nodes.into_iter().filter_map(|(_, status)| status.ok());
    Some(nodes.fold((0, 0), |(hits, misses), node| (hits + node.hits, misses + node.misses)))
}

impl<W: Workload> Shared<W> {
    async fn work(self: Arc<Self>, worker: u16, mut random: SmallRng) {
        let Load { concurrency, rate, warm_up, duration, .. } = self.load;
        let (from, until) = (self.start + warm_up, self.start + warm_up + duration);
        for number in (u64::from(worker)..).step_by(concurrency.into()) {
            let now = Instant::now();
            let mut due = rate.map_or(now, |rate| self.start + Duration::from_secs(number) / rate);
            if now.max(due) >= until {
                return;
            }
            if due > now {
                sleep_until(due).await;
                // The timer's coarseness is not the cache's latency.
                due = Instant::now();
            }
            let mut aborts = 0;
            let outcome = self.workload.run(&mut random, &mut aborts).await;
            let end = Instant::now();
            match outcome {
                Ok(()) if end < from => {}
                Ok(()) => {
                    let mut measured = self.measured.lock();
                    measured.latency_micros.saturating_record((end - due).as_micros() as u64);
                    measured.elapsed = measured.elapsed.max(end - from);
                    measured.aborts += aborts;
                }
                Err(error) => {
                    self.count_failure(error);
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    fn count_failure(&self, error: Error) {
        let mut measured = self.measured.lock();
        measured.errors += 1;
        measured.first_error.get_or_insert(error);
    }
}
