//! The paper's opening workflow: one function writes a key, and the next reads it elsewhere at
//! once. An anomaly is a read that misses that write. Redis's replication links and our ring's
//! links get the same delay.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use causalmesh_client::{Client, Transport};
use rand::{RngExt, rngs::SmallRng};
use redis::aio::MultiplexedConnection;
use serde::Serialize;
use serde_json::json;

use super::flow::each_node;
use crate::{
    bench::{
        dataset::Dataset,
        driver::{self, Latency, Load, Tally, Workload, micros},
        plot::{Marks, Plot},
        report::{Section, millis},
        rig::{
            Setup, Stage,
            delay::{self, DelayProxy, Delayed},
            redis_server::{self, RedisServer},
            wait_until,
        },
    },
    output,
};

const KEY: &str = "anomalies";
const COPIES: u8 = 3;

/// The key's values rise through all runs, so that a stale one can be told from a wrong one.
static LAST_WRITTEN: AtomicU64 = AtomicU64::new(0);

enum System {
    Redis { primary: MultiplexedConnection, replicas: Vec<MultiplexedConnection> },
    CausalMesh { nodes: Vec<Client>, passes_token: bool },
}

impl Workload for System {
    async fn run(&self, random: &mut SmallRng, tally: &mut Tally) -> Result<()> {
        let written = LAST_WRITTEN.fetch_add(1, Relaxed) + 1;
        let read = match self {
            Self::Redis { primary, replicas } => {
                redis_server::set(primary, KEY, written.to_string().as_bytes()).await?;
                redis_server::get(&replicas[random.random_range(0..replicas.len())], KEY).await?
            }
            Self::CausalMesh { nodes, passes_token } => {
                let writer = random.random_range(0..nodes.len());
                let reader = &nodes[(writer + random.random_range(1..nodes.len())) % nodes.len()];
                let session = nodes[writer].session();
                session.set(KEY, written.to_string()).await?;
                let token = if *passes_token { session.export().await? } else { String::new() };
                reader.resume(&token)?.get(KEY).await?.map(Vec::from)
            }
        };
        let read: Option<u64> =
            read.map_or(Some(0), |text| String::from_utf8(text).ok()?.parse().ok());
        let read = read.filter(|&read| read <= written).context("a read gave what nobody wrote")?;
        tally.stale_reads += u64::from(read < written);
        Ok(())
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    workflows: u64,
    anomalies: u64,
    anomaly_rate: f64,
    latency_micros: Latency,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Point {
    added_delay_micros: f64,
    /// Of a `PING` over a replication link.
    link_round_trip_micros: f64,
    redis: Outcome,
    causalmesh: Outcome,
    /// The reader starts a new session. It shows that the ring is delayed, and what the token does.
    causalmesh_without_token: Outcome,
}

/// A primary and its replicas.
struct Replicated {
    primary: RedisServer,
    link: Option<DelayProxy>,
    replicas: Vec<RedisServer>,
}

impl Replicated {
    async fn start(delay: Option<Duration>) -> Result<Self> {
        let primary = RedisServer::start(None, None).await?;
        let link = delay.map(|delay| {
            DelayProxy::start(delay::listen()?, primary.address, Delayed::BothWays, delay)
        });
        let mut redis = Self { primary, link: link.transpose()?, replicas: Vec::new() };
        for _ in 1..COPIES {
            redis.replicas.push(RedisServer::start(None, Some(redis.link_address())).await?);
        }
        // A replica that is still loading would count as stale.
        redis_server::set(&redis_server::connect(redis.primary.address).await?, KEY, b"0").await?;
        for replica in &redis.replicas {
            let replica = redis_server::connect(replica.address).await?;
            let follows =
                async || Ok(matches!(redis_server::get(&replica, KEY).await, Ok(Some(_))));
            wait_until("a Redis replica to follow its primary", follows).await?;
        }
        let mut primary = redis_server::connect(redis.primary.address).await?;
        redis_server::set(&primary, KEY, b"0").await?;
        let mut wait = redis::cmd("WAIT");
        wait.arg(redis.replicas.len()).arg(0).exec_async(&mut primary).await?;
        Ok(redis)
    }

    fn link_address(&self) -> std::net::SocketAddr {
        self.link.as_ref().map_or(self.primary.address, |link| link.address)
    }

    async fn system(&self) -> Result<System> {
        let mut replicas = Vec::new();
        for replica in &self.replicas {
            replicas.push(redis_server::connect(replica.address).await?);
        }
        Ok(System::Redis { primary: redis_server::connect(self.primary.address).await?, replicas })
    }

    async fn stop(self) {
        for server in self.replicas.into_iter().chain([self.primary]) {
            server.stop().await;
        }
    }
}

pub async fn run(stage: &mut Stage<'_>) -> Result<Section> {
    let args = stage.args;
    let load = Load { concurrency: 1, ..args.load(Duration::from_millis(600)) };
    let mut points = Vec::new();
    // With no delay there is no proxy either, which would add one of its own.
    for delays in args.link_delays.chunk_by(|a, b| a.is_zero() == b.is_zero()) {
        let link_delay = Some(delays[0]).filter(|delay| !delay.is_zero());
        let setup = Setup { nodes: COPIES, link_delay, ..args.setup_on_redis() };
        let rig = stage.open(&setup, Dataset::new(1, 8)).await?;
        let nodes = each_node(&rig.connect(Transport::Stream).await?)?;
        ensure!(nodes.len() == usize::from(COPIES), "some nodes are out of reach");
        let redis = Replicated::start(link_delay).await?;
        for &delay in delays {
            rig.link_proxies.iter().chain(&redis.link).for_each(|link| link.set_delay(delay));
            let ours =
                |passes_token: bool| System::CausalMesh { nodes: nodes.clone(), passes_token };
            let label = format!("links delayed by {delay:?}");
            points.push(Point {
                added_delay_micros: micros(delay),
                link_round_trip_micros: redis_server::round_trip_micros(redis.link_address())
                    .await?,
                redis: measure(redis.system().await?, load, &label).await?,
                causalmesh: measure(ours(true), load, &label).await?,
                causalmesh_without_token: measure(ours(false), load, &label).await?,
            });
        }
        redis.stop().await;
    }
    Ok(section(&points))
}

async fn measure(system: System, load: Load, label: &str) -> Result<Outcome> {
    let measured = driver::measure(system, load, label).await.flawless()?;
    let (workflows, anomalies) = (measured.workflows(), measured.tally.stale_reads);
    let anomaly_rate = anomalies as f64 / workflows as f64;
    Ok(Outcome { workflows, anomalies, anomaly_rate, latency_micros: measured.latency_micros() })
}

fn section(points: &[Point]) -> Section {
    let cell = |outcome: &Outcome| {
        format!("{} of {}", output::percent(Some(outcome.anomaly_rate), 1), outcome.workflows)
    };
    let row = |point: &Point| {
        [
            format!("{:.2}", point.added_delay_micros / 1e3),
            format!("{:.2}", point.link_round_trip_micros / 1e3),
            cell(&point.redis),
            cell(&point.causalmesh),
            cell(&point.causalmesh_without_token),
            millis(point.redis.latency_micros.p50),
            millis(point.causalmesh.latency_micros.p50),
        ]
    };
    let header = [
        "ADDED MS",
        "LINK ROUND TRIP MS",
        "REDIS REPLICAS",
        "CAUSALMESH",
        "WITHOUT ITS TOKEN",
        "REDIS P50 MS",
        "CAUSALMESH P50 MS",
    ];
    let line = |name: &str, outcome: fn(&Point) -> &Outcome| {
        let places = points
            .iter()
            .map(|point| (point.added_delay_micros / 1e3, outcome(point).anomaly_rate * 100.0));
        (name.to_owned(), places.collect())
    };
    let plot = Plot {
        title: "Write, then read elsewhere: how often is the read stale?".into(),
        subtitle: "The read follows at once. Both systems run on one machine, with the same delay added to their links.".into(),
        x_label: "Delay added to each replication link and each ring link (ms, one way)",
        y_label: "Reads that miss their own write (%)",
        marks: Marks::Lines(vec![
            line("CausalMesh, 3 nodes", |point| &point.causalmesh),
            line("Redis, a primary and 2 replicas", |point| &point.redis),
        ]),
    };
    let broken: u64 = points.iter().map(|point| point.causalmesh.anomalies).sum();
    Section {
        json: json!({ "points": points }),
        text: format!(
            "Workload anomalies: reads that miss the write just before them, by the one-way delay added to each link\n\n{}",
            output::table(header, points.iter().map(row))
        ),
        plots: vec![("", plot)],
        targets: Vec::new(),
        failure: (broken > 0).then(|| format!("{broken} sessions did not read their own write")),
    }
}
