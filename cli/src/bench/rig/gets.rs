//! GET hits over the Redis protocol, sent by the real `redis-benchmark`.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tokio::time::timeout;

use super::{
    PATIENCE, Rig,
    metrics::Metrics,
    redis_server::{self, RedisServer},
};
use crate::{
    bench::{dataset::Dataset, driver::micros, machine},
    local::tethered::Tethered,
};

pub const CONNECTIONS: u32 = 50;
/// The size of the run that finds out how many requests fill a duration, for each place in the pipeline.
const TRIAL_REQUESTS: u32 = 2000;
const KEYS_CHECKED: usize = 200;

/// A server that holds a dataset with short keys.
#[derive(Clone, Copy)]
pub enum Server<'a> {
    Node { resp: SocketAddr, http: SocketAddr, process_id: u32 },
    Redis(&'a RedisServer),
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Gets {
    pub requests: u64,
    pub requests_per_second: f64,
    pub cpu_micros_per_request: f64,
}

impl Server<'_> {
    pub fn first_node(rig: &Rig) -> Result<Self> {
        let cluster = rig.local()?;
        let ports = cluster.plan.ports[0];
        let process_id = *cluster.process_ids().first().context("the node has ended")?;
        Ok(Self::Node { resp: ports.resp, http: ports.http, process_id })
    }

    pub fn address(self) -> SocketAddr {
        match self {
            Self::Node { resp, .. } => resp,
            Self::Redis(redis) => redis.address,
        }
    }

    pub fn process_id(self) -> u32 {
        match self {
            Self::Node { process_id, .. } => process_id,
            Self::Redis(redis) => redis.process_id,
        }
    }

    /// Warms up, and returns how many requests take about `duration`.
    pub async fn requests_in(
        self,
        duration: Duration,
        dataset: &Dataset,
        pipeline: u32,
    ) -> Result<u32> {
        let least = TRIAL_REQUESTS * pipeline;
        let rate = self.gets(dataset, pipeline, least).await?.requests_per_second;
        Ok(((rate * duration.as_secs_f64()) as u32).clamp(least, i32::MAX as u32))
    }

    /// `redis-benchmark` ignores what it reads. So the server must count every request as a hit,
    /// and a sample of the keys must hold their values.
    pub async fn gets(self, dataset: &Dataset, pipeline: u32, requests: u32) -> Result<Gets> {
        let (address, keys) = (self.address(), dataset.keys);
        let flags = format!(
            "-h {} -p {} -t get -r {keys} -n {requests} -c {CONNECTIONS} -P {pipeline} --csv",
            address.ip(),
            address.port()
        );
        let (reads_before, cpu_before) =
            (self.reads().await?, machine::cpu_time(self.process_id())?);
        let program = Tethered::spawn("redis-benchmark", flags.split(' ').map(str::to_owned))?;
        let limit = PATIENCE + Duration::from_millis(requests.into());
        let ended = timeout(limit, program.output()).await.context("redis-benchmark hangs")??;
        let cpu = machine::cpu_time(self.process_id())? - cpu_before;
        let [printed, complaint] =
            [&ended.stdout, &ended.stderr].map(|text| String::from_utf8_lossy(text));
        let rate = printed
            .lines()
            .find_map(|line| line.strip_prefix(r#""GET",""#)?.split('"').next()?.parse().ok());
        let requests_per_second: f64 = rate
            .filter(|rate: &f64| ended.status.success() && rate.is_finite())
            .with_context(|| format!("redis-benchmark gave no rate: {printed}{complaint}"))?;

        let reads = self.reads().await?;
        let (hits, misses) =
            (reads.0.saturating_sub(reads_before.0), reads.1.saturating_sub(reads_before.1));
        ensure!(
            hits >= requests.into() && misses == 0,
            "{requests} GETs made {hits} hits and {misses} misses"
        );
        let connection = redis_server::connect(address).await?;
        for index in (0..keys).step_by((keys as usize).div_ceil(KEYS_CHECKED)) {
            dataset.check(redis_server::get(&connection, dataset.key(index)).await?.as_deref())?;
        }
        Ok(Gets {
            requests: hits,
            requests_per_second,
            cpu_micros_per_request: micros(cpu) / hits as f64,
        })
    }

    /// Hits and misses.
    async fn reads(self) -> Result<(u64, u64)> {
        match self {
            Self::Node { http, .. } => Metrics::scrape([http]).await?.reads(),
            Self::Redis(redis) => {
                Ok((redis.figure("keyspace_hits").await?, redis.figure("keyspace_misses").await?))
            }
        }
    }
}
