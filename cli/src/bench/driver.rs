//! Runs workflows side by side and times them.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, bail, ensure};
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::progress;

const LONGEST_LATENCY_MICROS: u64 = 3_600_000_000;
/// Some failures take no time, and a worker that meets one must not spin.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

pub trait Workload: Send + Sync + 'static {
    /// Runs one workflow to its end. A wrong answer is an error.
    fn run(
        &self,
        random: &mut SmallRng,
        tally: &mut Tally,
    ) -> impl Future<Output = Result<()>> + Send;
}

/// What workflows count beside their time.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub aborts: u64,
    pub stale_reads: u64,
    /// The longest token or transaction context that moved between nodes.
    pub longest_token: usize,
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
    latency_micros: Histogram<u64>,
    /// Until the last workflow ended: the slowest count too.
    elapsed: Duration,
    pub tally: Tally,
    /// These count from the start of the warm-up.
    pub errors: u64,
    pub first_error: Option<String>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Latency {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Measured {
    pub fn workflows(&self) -> u64 {
        self.latency_micros.len()
    }

    pub fn per_second(&self) -> f64 {
        self.workflows() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn latency_micros(&self) -> Latency {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| self.latency_micros.value_at_quantile(quantile));
        Latency { p50, p90, p99, p999, max }
    }

    /// For a figure that means nothing unless every workflow worked.
    pub fn flawless(self) -> Result<Self> {
        if let Some(error) = self.first_error {
            bail!("{} workflows failed, the first with: {error}", self.errors);
        }
        ensure!(self.workflows() > 0, "no workflow ended in time: give a longer --duration");
        Ok(self)
    }
}

struct Shared<W> {
    workload: W,
    load: Load,
    start: Instant,
    measured: Mutex<Measured>,
}

pub async fn measure(workload: impl Workload, load: Load, label: &str) -> Measured {
    progress::during(label, load.warm_up + load.duration, drive(workload, load)).await
}

/// The same with no progress bar.
pub async fn drive(workload: impl Workload, load: Load) -> Measured {
    let measured = Mutex::new(Measured {
        latency_micros: Histogram::new_with_max(LONGEST_LATENCY_MICROS, 3)
            .expect("the bounds are valid"),
        elapsed: load.duration,
        tally: Tally::default(),
        errors: 0,
        first_error: None,
    });
    let shared = Arc::new(Shared { workload, load, start: Instant::now(), measured });
    let mut seeds = SmallRng::seed_from_u64(load.seed);
    let mut workers = JoinSet::new();
    for worker in 0..load.concurrency {
        workers.spawn(shared.clone().work(worker, SmallRng::seed_from_u64(seeds.random())));
    }
    workers.join_all().await;
    shared.measured.lock().clone()
}

impl<W: Workload> Shared<W> {
    async fn work(self: Arc<Self>, worker: u16, mut random: SmallRng) {
        let Load { concurrency, rate, warm_up, duration, .. } = self.load;
        let (from, until) = (self.start + warm_up, self.start + warm_up + duration);
        // A run that is shorter than one stall of the machine still measures something.
        let mut owes_one = worker == 0;
        for number in (u64::from(worker)..).step_by(concurrency.into()) {
            let now = Instant::now();
            let mut due = rate.map_or(now, |rate| self.start + Duration::from_secs(number) / rate);
            if due >= until && rate.is_some() || now >= until && !owes_one {
                return;
            }
            if due > now {
                sleep_until(due).await;
                // The timer's coarseness is not the cache's latency.
                due = Instant::now();
            }
            let mut tally = Tally::default();
            let outcome = self.workload.run(&mut random, &mut tally).await;
            let end = Instant::now();
            owes_one &= outcome.is_ok() && end < from;
            match outcome {
                Ok(()) if end < from => {}
                Ok(()) => {
                    let mut measured = self.measured.lock();
                    measured.latency_micros.saturating_record((end - due).as_micros() as u64);
                    measured.elapsed = measured.elapsed.max(end - from);
                    let sum = &mut measured.tally;
                    sum.aborts += tally.aborts;
                    sum.stale_reads += tally.stale_reads;
                    sum.longest_token = sum.longest_token.max(tally.longest_token);
                }
                Err(error) => {
                    self.count_failure(&error);
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    fn count_failure(&self, error: &anyhow::Error) {
        let mut measured = self.measured.lock();
        measured.errors += 1;
        measured.first_error.get_or_insert_with(|| format!("{error:#}"));
    }
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

/// The upper one of an even count. There must be a value.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
