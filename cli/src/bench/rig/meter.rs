//! What a cluster spends on a run, and how far it falls behind.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use causalmesh_client::{Client, NodeStatus};
use serde::Serialize;
use tokio::time::sleep;

use super::{Rig, metrics::Metrics, wait_until};
use crate::{
    bench::{
        driver::{self, Load, Measured, Workload, micros},
        machine,
    },
    output,
};

const LAG_SAMPLE_STEP: Duration = Duration::from_millis(200);

/// What is `None` is known only of a local cluster, or only of a private Redis.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Cost {
    /// By the nodes' own count, so with other clients' reads.
    pub hit_ratio: Option<f64>,
    pub cpu_micros_per_workflow: Cpu,
    pub ring_bytes_per_write: Option<f64>,
    /// Of the largest node, at the end.
    pub resident_bytes: Option<u64>,
    pub peak_lag_micros: Option<u64>,
    /// From the end of the last workflow until no node holds a write that it does not show.
    pub drain_micros: Option<u64>,
}

#[derive(Serialize)]
pub struct Cpu {
    pub nodes: Option<f64>,
    pub redis: Option<f64>,
    pub client: Option<f64>,
}

/// The CPU time used so far.
pub struct CpuClocks([Option<Duration>; 3]);

impl CpuClocks {
    pub fn read(rig: &Rig) -> Self {
        let of = |process: u32| machine::cpu_time(process).ok();
        Self([
            rig.cluster.as_ref().and_then(|nodes| nodes.process_ids().into_iter().map(of).sum()),
            rig.redis.as_ref().and_then(|redis| of(redis.process_id)),
            of(std::process::id()),
        ])
    }

    pub async fn read_after(rig: &Rig, warm_up: Duration) -> Self {
        sleep(warm_up).await;
        Self::read(rig)
    }

    pub fn per_workflow_since(&self, before: &Self, workflows: u64) -> Cpu {
        let [nodes, redis, client] = [0, 1, 2].map(|index| {
            let used = self.0[index]?.checked_sub(before.0[index]?)?;
            (workflows > 0).then(|| micros(used) / workflows as f64)
        });
        Cpu { nodes, redis, client }
    }
}

pub async fn measure(
    rig: &Rig,
    client: &Client,
    workload: impl Workload,
    load: Load,
    label: &str,
) -> Result<(Measured, Cost)> {
    let (reads_before, ring_before) = (reads(client).await, ring_traffic(rig).await?);
    let mut peak_lag = None;
    let run = async {
        let measured = driver::measure(workload, load, label).await;
        (measured, Instant::now(), CpuClocks::read(rig))
    };
    let mut run = pin!(async { tokio::join!(run, CpuClocks::read_after(rig, load.warm_up)) });
    let ((measured, end, cpu), cpu_before) = loop {
        let sample = async {
            sleep(LAG_SAMPLE_STEP).await;
            statuses(client).await.into_iter().map(|node| node.lag).max()
        };
        tokio::select! {
            outcome = &mut run => break outcome,
            lag = sample => peak_lag = peak_lag.max(lag),
        }
    };
    // Another's cluster may have other writers, and never be without lag.
    let mut drain = None;
    if rig.cluster.is_some() && measured.errors == 0 {
        wait_until("the lag to drain", async || is_drained(client).await).await?;
        drain = Some(end.elapsed());
    }

    let hit_ratio = reads_before.zip(reads(client).await).and_then(|(before, after)| {
        output::ratio(after.0.checked_sub(before.0)?, after.1.checked_sub(before.1)?)
    });
    let ring = ring_before.zip(ring_traffic(rig).await.ok().flatten());
    let processes = rig.cluster.iter().flat_map(|cluster| cluster.process_ids());
    let cost = Cost {
        hit_ratio,
        cpu_micros_per_workflow: cpu.per_workflow_since(&cpu_before, measured.workflows()),
        ring_bytes_per_write: ring
            .map(|(before, after)| (after.0 - before.0) / (after.1 - before.1))
            .filter(|bytes| bytes.is_finite()),
        resident_bytes: processes.filter_map(|node| machine::resident_bytes(node).ok()).max(),
        peak_lag_micros: peak_lag.map(|lag| lag.as_micros() as u64),
        drain_micros: drain.map(|drain| drain.as_micros() as u64),
    };
    Ok((measured, cost))
}

/// Of the nodes that answer.
async fn statuses(client: &Client) -> Vec<NodeStatus> {
    let nodes = client.status().await.into_iter().flat_map(|cluster| cluster.nodes);
    nodes.filter_map(|(_, status)| status.ok()).collect()
}

/// Hits and misses.
pub async fn reads(client: &Client) -> Option<(u64, u64)> {
    let nodes = statuses(client).await.into_iter().map(|node| (node.hits, node.misses));
    nodes.reduce(|sum, node| (sum.0 + node.0, sum.1 + node.1))
}

async fn is_drained(client: &Client) -> Result<bool> {
    let nodes = statuses(client).await;
    let members = client.members().map_or(0, |ring| ring.members.len());
    ensure!(nodes.len() >= members.max(1), "only {} of {members} nodes answer", nodes.len());
    Ok(nodes.iter().all(|node| node.lag.is_zero()))
}

/// Bytes sent on all links, and writes.
async fn ring_traffic(rig: &Rig) -> Result<Option<(f64, f64)>> {
    let Some(cluster) = &rig.cluster else { return Ok(None) };
    let metrics = Metrics::scrape(cluster.plan.ports.iter().map(|ports| ports.http)).await?;
    let writes = metrics.sum("requests_total", &[r#"operation="write""#, r#"outcome="ok""#])?;
    Ok(Some((metrics.sum("ring_sent_bytes_total", &[])?, writes)))
}
