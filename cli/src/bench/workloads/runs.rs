//! One timed run of a script on a cluster, and tables of such runs.

use std::fmt;

use anyhow::Result;
use causalmesh_client::Transport;
use serde::Serialize;

use super::flow::{Flows, Script, each_node};
use crate::{
    bench::{
        args::{Mode, TransportName, name},
        driver::{Latency, Load, Measured},
        report::{decimal, millis},
        rig::{
            Rig,
            meter::{self, Cost},
        },
    },
    output,
};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Cache {
    Warm,
    Cold,
}

/// What differs between runs.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Variant {
    pub mode: Mode,
    pub zipf: f64,
    pub transport: TransportName,
    pub cache: Cache,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Speed {
    pub workflows: u64,
    pub workflows_per_second: f64,
    pub latency_micros: Latency,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Run {
    #[serde(flatten)]
    pub variant: Variant,
    pub nodes: usize,
    /// The rate that was asked for.
    pub rate: Option<u32>,
    #[serde(flatten)]
    pub speed: Speed,
    #[serde(flatten)]
    pub cost: Cost,
    longest_token_bytes: usize,
    aborts: u64,
    /// Of the transactions that were begun.
    pub abort_rate: Option<f64>,
    errors: u64,
    pub first_error: Option<String>,
}

impl Speed {
    pub fn new(measured: &Measured) -> Self {
        Self {
            workflows: measured.workflows(),
            workflows_per_second: measured.per_second(),
            latency_micros: measured.latency_micros(),
        }
    }
}

impl Run {
    pub async fn measure(
        rig: &mut Rig,
        script: impl Script,
        variant: Variant,
        mut load: Load,
    ) -> Result<Self> {
        if variant.cache == Cache::Cold {
            rig.empty_caches().await?;
            load.warm_up = std::time::Duration::ZERO;
        }
        let transport = match variant.transport {
            TransportName::Stream => Transport::Stream,
            TransportName::Unary => Transport::Unary,
        };
        let client = rig.connect(transport).await?;
        let flows = Flows {
            script,
            nodes: each_node(&client)?,
            dataset: rig.dataset.clone(),
            mode: variant.mode,
        };
        let nodes = flows.nodes.len();
        let (measured, cost) =
            meter::measure(rig, &client, flows, load, &variant.to_string()).await?;
        let aborts = measured.tally.aborts;
        Ok(Self {
            variant,
            nodes,
            rate: load.rate,
            speed: Speed::new(&measured),
            cost,
            longest_token_bytes: measured.tally.longest_token,
            aborts,
            abort_rate: output::ratio(aborts, measured.workflows())
                .filter(|_| variant.mode == Mode::Tcc),
            errors: measured.errors,
            first_error: measured.first_error,
        })
    }

    fn label(&self) -> String {
        let rate = self.rate.map(|rate| format!(", at {rate}/s")).unwrap_or_default();
        format!("{}{rate}", self.variant)
    }

    fn speed_row(&self) -> [String; 10] {
        let Latency { p50, p90, p99, p999, .. } = self.speed.latency_micros;
        [
            self.label(),
            self.nodes.to_string(),
            format!("{:.0}", self.speed.workflows_per_second),
            millis(p50),
            millis(p90),
            millis(p99),
            millis(p999),
            output::percent(self.cost.hit_ratio, 1),
            output::percent(self.abort_rate, 3),
            self.errors.to_string(),
        ]
    }

    fn cost_row(&self) -> [String; 10] {
        let (cost, cpu) = (&self.cost, &self.cost.cpu_micros_per_workflow);
        let in_units =
            |value: Option<u64>, unit: f64| decimal(value.map(|value| value as f64 / unit), 1);
        [
            self.label(),
            self.nodes.to_string(),
            decimal(cpu.nodes, 1),
            decimal(cpu.redis, 1),
            decimal(cpu.client, 1),
            decimal(cost.ring_bytes_per_write, 0),
            self.longest_token_bytes.to_string(),
            in_units(cost.resident_bytes, f64::from(1 << 20)),
            in_units(cost.peak_lag_micros, 1e3),
            in_units(cost.drain_micros, 1e3),
        ]
    }
}

pub fn tables<'a>(runs: impl Iterator<Item = &'a Run> + Clone) -> String {
    let speed = [
        "RUN",
        "NODES",
        "WORKFLOWS/S",
        "P50 MS",
        "P90 MS",
        "P99 MS",
        "P99.9 MS",
        "HITS",
        "ABORTS",
        "ERRORS",
    ];
    let cost = [
        "RUN",
        "NODES",
        "NODE CPU US",
        "REDIS CPU US",
        "CLIENT CPU US",
        "RING B/WRITE",
        "TOKEN B",
        "NODE MIB",
        "LAG MS",
        "DRAIN MS",
    ];
    format!(
        "{}\n\n{}",
        output::table(speed, runs.clone().map(Run::speed_row)),
        output::table(cost, runs.map(Run::cost_row))
    )
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cache = if self.cache == Cache::Cold { ", cold" } else { "" };
        write!(f, "{}, Zipf {:?}, {}{cache}", name(&self.mode), self.zipf, name(&self.transport))
    }
}
