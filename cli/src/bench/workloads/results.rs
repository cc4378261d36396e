//! The runs of a throughput workload on one cluster: their comparisons, text and plots.

use serde::Serialize;
use serde_json::json;

use super::runs::{self, Cache, Run, Speed, Variant};
use crate::bench::{
    args::{Fsync, Mode, TransportName, name},
    plot::{Marks, Plot},
    report::{Section, millis},
    rig::meter::Cpu,
    target::{Goal, Target},
};

const DRAIN_GOAL_MILLIS: f64 = 100.0;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Results {
    pub nodes: usize,
    /// Known only for a local cluster.
    pub store: Option<String>,
    pub store_round_trip_micros: Option<f64>,
    pub keys: u32,
    pub value_bytes: usize,
    pub cache: Cache,
    pub concurrency: u16,
    pub rate: Option<u32>,
    pub duration_seconds: f64,
    pub seed: u64,
    pub runs: Vec<Run>,
    /// The runs at shares of those runs' rates.
    pub sweep: Vec<Run>,
    pub stream_over_unary: Vec<Comparison>,
    pub store_alone: Vec<Baseline>,
}

#[derive(Serialize)]
pub struct Comparison {
    pub mode: Mode,
    pub zipf: f64,
    /// Of workflows a second.
    pub ratio: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Baseline {
    pub zipf: f64,
    #[serde(flatten)]
    pub speed: Speed,
    pub cpu_micros_per_workflow: Cpu,
}

impl Results {
    /// Runs at a set rate are left out: they are as fast as they are told to be.
    fn peaks(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(|run| run.rate.is_none() && run.speed.workflows > 0)
    }

    pub fn streams_and_unaries(&self) -> impl Iterator<Item = (&Run, &Run)> {
        let streams = self.peaks().filter(|run| run.variant.transport == TransportName::Stream);
        streams.filter_map(|stream| {
            let unary = Variant { transport: TransportName::Unary, ..stream.variant };
            Some((stream, self.peaks().find(|run| run.variant == unary)?))
        })
    }

    pub fn targets(&self, fsync: Fsync) -> Vec<Target> {
        let mut targets = Vec::new();
        let is_plain =
            |run: &Run| run.variant.mode == Mode::Plain && run.variant.cache == Cache::Warm;
        let Some((stream, unary)) = self.streams_and_unaries().find(|pair| is_plain(pair.0)) else {
            return targets;
        };
        let speed_over = |other: &str, speed: &Speed| {
            let what = format!("workflows/s ({}): stream over {other}", name(&fsync));
            Target::new(1, what, stream.speed.workflows_per_second, speed.workflows_per_second)
        };
        let over_unary = speed_over("unary", &unary.speed);
        targets.push(if fsync == Fsync::Everysec {
            over_unary.goal(Goal::AtLeast(5.0))
        } else {
            over_unary
        });
        let alone = self.store_alone.iter().find(|alone| alone.zipf == stream.variant.zipf);
        targets.extend(alone.map(|alone| speed_over("the store alone", &alone.speed)));
        for (what, micros, goal) in [
            ("highest lag at peak load", stream.cost.peak_lag_micros, None),
            ("to drain after peak load", stream.cost.drain_micros, Some(Goal::AtMost(1.0))),
        ] {
            let Some(micros) = micros.filter(|_| fsync == Fsync::Everysec) else { continue };
            let what = format!("ms {what}, over {DRAIN_GOAL_MILLIS} ms");
            let target = Target::new(4, what, micros as f64 / 1e3, DRAIN_GOAL_MILLIS);
            targets.push(goal.into_iter().fold(target, Target::goal));
        }
        targets
    }

    pub fn conditions(&self) -> String {
        let store = self.store.as_ref().map(|store| format!(", store {store}")).unwrap_or_default();
        format!("{} keys of {} bytes{store}", self.keys, self.value_bytes)
    }

    pub fn section(&self, workload: &str) -> Section {
        let Self { nodes, concurrency, duration_seconds, .. } = self;
        let runs = self.runs.iter().chain(&self.sweep);
        let mut lines = vec![
            format!("Workload {workload}: {nodes} nodes, {}", self.conditions()),
            format!(
                "{concurrency} workflows at once, for {duration_seconds} s. CPU time is for one workflow.\n"
            ),
            format!("{}\n", runs::tables(runs.clone())),
        ];
        lines.extend(
            self.store_round_trip_micros
                .map(|micros| format!("Round trip to the store: {:.2} ms", micros / 1e3)),
        );
        lines.extend(self.store_alone.iter().map(|Baseline { zipf, speed, .. }| {
            let (rate, latency) = (speed.workflows_per_second, speed.latency_micros);
            format!(
                "The store alone (Zipf {zipf:?}): {rate:.0} workflows/s, p50 {} ms, p99 {} ms",
                millis(latency.p50),
                millis(latency.p99)
            )
        }));
        lines.extend(self.stream_over_unary.iter().map(|Comparison { mode, zipf, ratio }| {
            format!("Stream over unary ({}, Zipf {zipf:?}): {ratio:.1} times", name(mode))
        }));

        let mut speed = self.bars(
            &format!("Throughput of the {workload} workload"),
            "Workflows a second",
            |run| run.speed.workflows_per_second,
        );
        if let (Marks::Bars { series, .. }, [_, ..]) = (&mut speed.marks, &self.store_alone[..]) {
            let rates = self.store_alone.iter().map(|alone| alone.speed.workflows_per_second);
            series.push(("the store alone".into(), rates.collect()));
        }
        let mut plots = vec![("", speed)];
        if !self.sweep.is_empty() {
            plots.push(("-p50", self.latencies("Median", |run| run.speed.latency_micros.p50)));
            plots.push((
                "-p99",
                self.latencies("99th percentile", |run| run.speed.latency_micros.p99),
            ));
        }
        Section {
            json: json!(self),
            text: lines.join("\n").trim_end().into(),
            plots,
            targets: Vec::new(),
            failure: runs.into_iter().find_map(|run| run.first_error.clone()),
        }
    }

    /// A group of bars for each skew.
    pub fn bars(&self, title: &str, y_label: &'static str, value: impl Fn(&Run) -> f64) -> Plot {
        let kind = |run: &Run| {
            let Variant { mode, transport, cache, .. } = run.variant;
            let cache = if cache == Cache::Cold { "cold" } else { "warm" };
            format!("{}, {}, {cache}", name(&mode), name(&transport))
        };
        let groups = distinct(self.runs.iter().map(|run| format!("{:?}", run.variant.zipf)));
        let series = distinct(self.runs.iter().map(kind)).into_iter().map(|name| {
            let values = self.runs.iter().filter(|run| kind(run) == name).map(&value).collect();
            (name, values)
        });
        let marks = Marks::Bars { groups, series: series.collect() };
        self.plot(title.into(), "Skew of the keys (Zipf exponent)", y_label, marks)
    }

    fn latencies(&self, which: &str, micros: impl Fn(&Run) -> u64) -> Plot {
        let line = |peak: &Run| {
            let runs = self.sweep.iter().filter(|run| run.variant == peak.variant);
            let points = runs.map(|run| (run.speed.workflows_per_second, micros(run) as f64 / 1e3));
            (peak.variant.to_string(), points.collect())
        };
        let marks = Marks::Lines(self.runs.iter().map(line).collect());
        self.plot(
            format!("{which} latency at a set rate"),
            "Workflows a second",
            "Latency of a workflow (ms)",
            marks,
        )
    }

    fn plot(
        &self,
        title: String,
        x_label: &'static str,
        y_label: &'static str,
        marks: Marks,
    ) -> Plot {
        Plot {
            title,
            subtitle: format!("{} nodes, {}", self.nodes, self.conditions()),
            x_label,
            y_label,
            marks,
        }
    }
}

/// In the order in which they first come.
pub fn distinct<T: PartialEq>(values: impl Iterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for value in values {
        if !kept.contains(&value) {
            kept.push(value);
        }
    }
    kept
}
