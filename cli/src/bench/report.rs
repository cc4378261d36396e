//! What `bench` prints.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

use super::{Args, Mode, TransportName, Variant, WorkloadName, cores, driver::Measured};
use crate::output;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    workload: WorkloadName,
    version: &'static str,
    nodes: usize,
    /// Known only for a local cluster.
    store: Option<String>,
    keys: u32,
    value_bytes: usize,
    cache: &'static str,
    concurrency: u16,
    rate: Option<u32>,
    duration_seconds: f64,
    seed: u64,
    threads: usize,
    cores: usize,
    runs: Vec<Run>,
    stream_over_unary: Vec<Comparison>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Run {
    #[serde(flatten)]
    variant: Variant,
    workflows: u64,
    workflows_per_second: f64,
    latency_micros: Latency,
    hit_ratio: Option<f64>,
    aborts: u64,
    /// Of the transactions that were begun.
    abort_rate: Option<f64>,
    errors: u64,
    first_error: Option<String>,
}

#[derive(Serialize)]
struct Latency {
    p50: u64,
    p90: u64,
    p99: u64,
    p999: u64,
    max: u64,
}

#[derive(Serialize)]
struct Comparison {
    mode: Mode,
    zipf: f64,
    /// Of workflows a second.
    ratio: f64,
}

impl Run {
    pub(super) fn new(variant: Variant, measured: &Measured) -> Self {
        let workflows = measured.latency_micros.len();
        let at = |quantile: f64| measured.latency_micros.value_at_quantile(quantile);
        Self {
            variant,
            workflows,
            workflows_per_second: workflows as f64 / measured.elapsed.as_secs_f64(),
            latency_micros: Latency {
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
            hit_ratio: measured.hit_ratio,
            aborts: measured.aborts,
            abort_rate: output::ratio(measured.aborts, workflows)
                .filter(|_| variant.mode == Mode::Tcc),
            errors: measured.errors,
            first_error: measured.first_error.as_ref().map(ToString::to_string),
        }
    }

    fn row(&self) -> [String; 11] {
        let Latency { p50, p90, p99, p999, .. } = self.latency_micros;
        let millis = |micros: u64| format!("{:.2}", micros as f64 / 1e3);
        [
            name(&self.variant.mode),
            format!("{:?}", self.variant.zipf),
            name(&self.variant.transport),
            format!("{:.0}", self.workflows_per_second),
            millis(p50),
            millis(p90),
            millis(p99),
            millis(p999),
            output::percent(self.hit_ratio, 1),
            output::percent(self.abort_rate, 3),
            self.errors.to_string(),
        ]
    }
}

impl Report {
    pub fn new(args: &Args, nodes: usize, store: Option<String>) -> Self {
        Self {
            workload: args.workload,
            version: env!("CARGO_PKG_VERSION"),
            nodes,
            store,
            keys: args.keys,
            value_bytes: args.value_size,
            cache: if args.cold { "cold" } else { "warm" },
            concurrency: args.concurrency,
            rate: args.rate,
            duration_seconds: args.duration.as_secs_f64(),
            seed: args.seed,
            threads: args.threads(),
            cores: cores(),
            runs: Vec::new(),
            stream_over_unary: Vec::new(),
        }
    }

    pub fn add(&mut self, run: Run) {
        let Variant { mode, zipf, .. } = run.variant;
        self.runs.push(run);
        let speed = |transport: TransportName| {
            let run =
                self.runs.iter().find(|run| run.variant == Variant { mode, zipf, transport })?;
            (run.workflows > 0).then_some(run.workflows_per_second)
        };
        // At a set rate both are as fast as they are told to be.
        if let (Some(stream), Some(unary), None) =
            (speed(TransportName::Stream), speed(TransportName::Unary), self.rate)
        {
            self.stream_over_unary.push(Comparison { mode, zipf, ratio: stream / unary });
        }
    }

    pub fn first_error(&self) -> Option<&str> {
        self.runs.iter().find_map(|run| run.first_error.as_deref())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { nodes, keys, value_bytes, cache, concurrency, duration_seconds, cores, .. } =
            self;
        write!(
            f,
            "Workload {}: {nodes} nodes, {keys} keys of {value_bytes} bytes, {cache} cache",
            name(&self.workload)
        )?;
        if let Some(store) = &self.store {
            write!(f, ", store {store}")?;
        }
        let pace =
            self.rate.map_or_else(|| "at full speed".into(), |rate| format!("at {rate} a second"));
        writeln!(
            f,
            "\n{concurrency} workflows at once, {pace}, for {duration_seconds} s, on {cores} cores\n"
        )?;
        let header = [
            "MODE",
            "ZIPF",
            "TRANSPORT",
            "WORKFLOWS/S",
            "P50 MS",
            "P90 MS",
            "P99 MS",
            "P99.9 MS",
            "HITS",
            "ABORTS",
            "ERRORS",
        ];
        f.write_str(&output::table(header, self.runs.iter().map(Run::row)))?;
        if !self.stream_over_unary.is_empty() {
            writeln!(f)?;
        }
        self.stream_over_unary.iter().try_for_each(|Comparison { mode, zipf, ratio }| {
            write!(f, "\nStream over unary ({}, Zipf {zipf:?}): {ratio:.1} times", name(mode))
        })
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, Zipf {:?}, {}", name(&self.mode), self.zipf, name(&self.transport))
    }
}

/// As it is written in a flag.
fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
