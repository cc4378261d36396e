//! `causalmesh bench`: runs a workload once for each combination of the settings given.
//!
//! To add a workload, implement [`driver::Workload`] and name it in [`WorkloadName`].

mod dataset;
mod driver;
mod micro;
mod progress;
mod report;
mod target;

use std::{num::NonZeroUsize, sync::Arc, time::Duration};

use anyhow::{Result, anyhow, bail, ensure};
use causalmesh_client::Transport;
use causalmesh_input::{parse_duration, parse_size};
use serde::Serialize;

use self::{
    dataset::Dataset,
    driver::Load,
    micro::Micro,
    report::{Report, Run},
    target::{Target, TargetArgs},
};
use crate::{
    connection::parse_wait,
    output::{self, Format},
    signals::stop_requested,
};

#[derive(Clone, Copy, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum WorkloadName {
    /// Three reads, a move to another node, three reads, a move, one write
    Micro,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    /// Each workflow is a session
    Plain,
    /// Each workflow is a transaction
    Tcc,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum TransportName {
    Stream,
    Unary,
}

/// What differs between runs.
#[derive(Clone, Copy, PartialEq, Serialize)]
struct Variant {
    mode: Mode,
    zipf: f64,
    transport: TransportName,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(default_value = "micro")]
    workload: WorkloadName,
    /// One or both, separated by a comma
    #[arg(long, value_delimiter = ',', default_value = "stream,unary")]
    transport: Vec<TransportName>,
    /// One or both, separated by a comma
    #[arg(long, value_delimiter = ',', default_value = "plain")]
    mode: Vec<Mode>,
    /// How strongly a few keys dominate, 0 being uniform; several are separated by commas
    #[arg(long, value_name = "EXPONENT", value_delimiter = ',', default_value = "1.0", value_parser = parse_zipf)]
    zipf: Vec<f64>,
    /// How many keys to load and draw from
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    /// The size of each value
    #[arg(long, value_name = "SIZE", default_value = "8", value_parser = parse_value_size)]
    value_size: usize,
    /// Restart the nodes before each run, and measure from their first call
    #[arg(long, conflicts_with_all = ["address", "warm_up"])]
    cold: bool,
    /// How many workflows run at once
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = clap::value_parser!(u16).range(1..))]
    concurrency: u16,
    /// Start this many workflows a second, and count a late start as latency [default: as many as possible]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long each run is measured
    #[arg(long, default_value = "10s", value_parser = parse_wait)]
    duration: Duration,
    /// How long each run goes on before it is measured
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = parse_warm_up)]
    warm_up: Duration,
    /// Decides which keys and nodes each worker draws
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Threads that make calls [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    threads: Option<u8>,
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
    #[command(flatten)]
    target: TargetArgs,
}

impl Args {
    pub fn threads(&self) -> usize {
        self.threads.map_or(cores().div_ceil(2), usize::from)
    }

    fn variants(&self) -> Vec<Variant> {
        let mut variants = Vec::new();
        for &mode in &self.mode {
            for &zipf in &self.zipf {
                variants.extend(self.transport.iter().map(|&transport| Variant {
                    mode,
                    zipf,
                    transport,
                }));
            }
        }
        variants
    }

    fn load(&self) -> Load {
        let warm_up = if self.cold { Duration::ZERO } else { self.warm_up };
        Load {
            concurrency: self.concurrency,
            rate: self.rate,
            warm_up,
            duration: self.duration,
            seed: self.seed,
        }
    }
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

fn parse_zipf(text: &str) -> Result<f64> {
    text.trim()
        .parse()
        .ok()
        .filter(|zipf| (0.0..=10.0).contains(zipf))
        .ok_or_else(|| anyhow!("give a number from 0 to 10"))
}

fn parse_value_size(text: &str) -> Result<usize> {
    let size = parse_size(text)?;
    ensure!(size <= 8 << 20, "a value has at most 8Mi");
    Ok(size as usize)
}

fn parse_warm_up(text: &str) -> Result<Duration> {
    if parse_duration(text)?.is_zero() { Ok(Duration::ZERO) } else { parse_wait(text) }
}

pub async fn run(args: Args) -> Result<bool> {
    let dataset = Arc::new(Dataset::new(args.keys, args.value_size));
    let stop = stop_requested()?;
    let mut target = None;
    let outcome = tokio::select! {
        outcome = async { measure(&args, target.insert(Target::open(&args.target).await?), &dataset).await } => outcome,
        () = stop => Err(anyhow!("interrupted")),
    };
    let printed = outcome.and_then(|report| print(&report, args.output));
    if let Some(target) = target {
        target.close(&dataset).await;
    }
    printed
}

async fn measure(args: &Args, target: &mut Target, dataset: &Arc<Dataset>) -> Result<Report> {
    let client = target.connect(Transport::Stream).await?;
    dataset.load(&client).await?;
    if !args.cold {
        dataset.warm(&client).await?;
    }
    let mut report = Report::new(args, client.reachable_slots().len(), target.store_name());
    drop(client);

    for variant in args.variants() {
        if args.cold {
            target.empty_caches().await?;
        }
        let transport = match variant.transport {
            TransportName::Stream => Transport::Stream,
            TransportName::Unary => Transport::Unary,
        };
        let client = target.connect(transport).await?;
        let workload = match args.workload {
            WorkloadName::Micro => Micro::new(&client, dataset.clone(), variant)?,
        };
        let measured =
            driver::measure(workload, &client, args.load(), &variant.to_string()).await?;
        report.add(Run::new(variant, &measured));
    }
    Ok(report)
}

fn print(report: &Report, format: Format) -> Result<bool> {
    match format {
        Format::Table => output::line(report)?,
        Format::Json => output::json(report)?,
    }
    match report.first_error() {
        Some(error) => bail!("some workflows failed, the first with: {error}"),
        None => Ok(true),
    }
}
