//! Resident bytes a key on one node beside Redis, what a read costs at that size, and the longest
//! that a read waits while the table grows.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use causalmesh_client::Transport;
use serde::Serialize;
use serde_json::json;

use crate::{
    bench::{
        dataset::Dataset,
        driver::micros,
        machine::resident_bytes,
        plot::{Marks, Plot},
        progress,
        report::Section,
        rig::{
            CLUSTER_ID, PATIENCE, Rig, Setup, Stage,
            gets::Server,
            metrics::Metrics,
            redis_server::{self, RedisServer},
            wait_until,
        },
        target::{Goal, Target},
    },
    output,
};

const LARGE_FACTOR: u32 = 10;
/// With the value, well above what a key needs, so that none is evicted.
const ROOM_PER_KEY: u64 = 400;
/// Shorter than the default, only to shorten the wait for the log to drain.
const LOG_RETENTION: &str = "--log-retention=2s";
/// So that the lookup counts for more than the system calls.
const PIPELINE: u32 = 32;
const PROBE_KEY: &str = "probe";
const PROBE_STEP: Duration = Duration::from_millis(1);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Footprint {
    empty_resident_bytes: u64,
    resident_bytes: u64,
    /// Of the whole process.
    bytes_per_key: f64,
    cpu_micros_per_read: f64,
    longest_probe_micros: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Size {
    keys: u32,
    value_bytes: usize,
    causalmesh: Footprint,
    redis: Footprint,
    /// The Redis that is the node's store, which holds the keys too, with their stamps.
    store_bytes_per_key: f64,
}

pub async fn run(stage: &mut Stage<'_>) -> Result<Section> {
    let args = stage.args;
    let reading = args.load(Duration::from_secs(2)).duration;
    let small = args.dataset(1_000_000);
    let large = args
        .large
        .then(|| Dataset::new(small.keys.saturating_mul(LARGE_FACTOR), small.value.len()));
    let mut sizes = Vec::new();
    for dataset in [small].into_iter().chain(large) {
        let (keys, value_bytes) = (dataset.keys, dataset.value.len());
        let mut setup =
            Setup { nodes: 1, node_flags: vec![LOG_RETENTION.into()], ..args.setup_on_redis() };
        if args.max_memory.is_none() {
            setup.max_memory += u64::from(keys) * (ROOM_PER_KEY + 2 * value_bytes as u64);
        }
        let rig = &*stage.open(&setup, dataset.with_short_keys()).await?;
        let dataset = rig.dataset.clone();
        let load = async { dataset.load(&rig.connect(Transport::Stream).await?).await };
        let causalmesh =
            footprint(Server::first_node(rig)?, &dataset, load, settle(rig), reading).await?;
        let store_bytes =
            rig.redis.as_ref().map_or(Ok(0), |store| resident_bytes(store.process_id))?;
        stage.clear().await;

        let server = RedisServer::start(None, None).await?;
        let redis = footprint(
            Server::Redis(&server),
            &dataset,
            server.load(&dataset),
            async { Ok(()) },
            reading,
        )
        .await?;
        server.stop().await;
        let store_bytes_per_key = store_bytes as f64 / f64::from(keys);
        sizes.push(Size { keys, value_bytes, causalmesh, redis, store_bytes_per_key });
    }
    Ok(section(&sizes))
}

async fn footprint(
    server: Server<'_>,
    dataset: &Dataset,
    load: impl Future<Output = Result<()>>,
    settle: impl Future<Output = Result<()>>,
    reading: Duration,
) -> Result<Footprint> {
    let empty_resident_bytes = resident_bytes(server.process_id())?;
    let longest_probe_micros = micros(longest_probe(server, load).await?);
    progress::during("waiting for old versions to go", Duration::from_secs(8), settle).await?;
    let resident_bytes = resident_bytes(server.process_id())?;
    let requests = server.requests_in(reading, dataset, PIPELINE).await?;
    let gets =
        progress::during("reading", reading, server.gets(dataset, PIPELINE, requests)).await?;
    Ok(Footprint {
        empty_resident_bytes,
        resident_bytes,
        bytes_per_key: resident_bytes as f64 / f64::from(dataset.keys),
        cpu_micros_per_read: gets.cpu_micros_per_request,
        longest_probe_micros,
    })
}

/// The probe has a thread and a connection of its own, so it never queues behind the loader's.
async fn longest_probe(
    server: Server<'_>,
    load: impl Future<Output = Result<()>>,
) -> Result<Duration> {
    redis_server::set(&redis_server::connect(server.address()).await?, PROBE_KEY, b"here").await?;
    let mut connection =
        redis_server::client(server.address())?.get_connection_with_timeout(PATIENCE)?;
    connection.set_read_timeout(Some(PATIENCE))?;
    let (loading, has_loaded) = mpsc::channel::<()>();
    let probe = tokio::task::spawn_blocking(move || {
        let mut longest = Duration::ZERO;
        loop {
            let start = Instant::now();
            let value: String = redis::cmd("GET").arg(PROBE_KEY).query(&mut connection)?;
            longest = longest.max(start.elapsed());
            ensure!(value == "here", "the probe read a wrong value");
            if has_loaded.recv_timeout(PROBE_STEP) != Err(RecvTimeoutError::Timeout) {
                return Ok(longest);
            }
        }
    });
    load.await?;
    drop(loading);
    probe.await?
}

/// Waits until the node holds each key once, and the store's log is empty.
async fn settle(rig: &Rig) -> Result<()> {
    let plan = &rig.local()?.plan;
    let store = causalmesh_store::connect(plan.store.clone())?;
    let id = store.open(None).await?.identity.id;
    wait_until("old versions and the log to drain", async || {
        let metrics = Metrics::scrape([plan.ports[0].http]).await?;
        ensure!(
            metrics.sum("evictions_total", &[])? == 0.0,
            "the keys do not fit: raise --max-memory"
        );
        let entries = metrics.sum("cache_entries", &[])?;
        let keys = metrics.sum("cache_entries", &[r#""consistent""#])?;
        let heads = store.poll(id, CLUSTER_ID).await?;
        Ok(keys >= rig.dataset.keys.into() && entries == keys && heads.trimmed == heads.clock)
    })
    .await
}

fn section(sizes: &[Size]) -> Section {
    let rows = sizes.iter().flat_map(|size| {
        [("CausalMesh", &size.causalmesh), ("Redis", &size.redis)].map(|(name, footprint)| {
            [
                size.keys.to_string(),
                name.into(),
                format!("{:.1}", footprint.bytes_per_key),
                format!("{:.1}", footprint.empty_resident_bytes as f64 / f64::from(1 << 20)),
                format!("{:.2}", footprint.cpu_micros_per_read),
                format!("{:.1}", footprint.longest_probe_micros / 1e3),
            ]
        })
    });
    let header =
        ["KEYS", "SERVER", "BYTES A KEY", "EMPTY MIB", "CPU US A READ", "LONGEST PROBE MS"];
    let conditions = format!("Keys of 16 bytes with values of {} bytes", sizes[0].value_bytes);
    let plot = Plot {
        title: "Resident memory of the whole process".into(),
        subtitle: conditions.clone(),
        x_label: "Keys",
        y_label: "Bytes a key",
        marks: Marks::Bars {
            groups: sizes.iter().map(|size| size.keys.to_string()).collect(),
            series: vec![
                (
                    "CausalMesh, one node".into(),
                    sizes.iter().map(|size| size.causalmesh.bytes_per_key).collect(),
                ),
                ("Redis".into(), sizes.iter().map(|size| size.redis.bytes_per_key).collect()),
            ],
        },
    };
    Section {
        json: json!({ "sizes": sizes }),
        text: format!(
            "Workload memory. {conditions}\n\n{}\n\nThe node's store holds a further {:.0} bytes a key",
            output::table(header, rows),
            sizes[0].store_bytes_per_key
        ),
        plots: vec![("", plot)],
        targets: targets(&sizes[0], &sizes[sizes.len() - 1]),
        failure: None,
    }
}

fn targets(small: &Size, large: &Size) -> Vec<Target> {
    let (few, many) = (&small.causalmesh, &large.causalmesh);
    let what = format!("bytes a key at {} keys: a node over Redis", small.keys);
    let mut targets = vec![
        Target::new(3, what, few.bytes_per_key, small.redis.bytes_per_key).goal(Goal::AtMost(1.0)),
    ];
    if large.keys > small.keys {
        let growth = |figure: &str, many: f64, few: f64| {
            let what = format!("{figure}: {} keys over {}", large.keys, small.keys);
            Target::new(3, what, many, few).goal(Goal::AtMost(1.3))
        };
        targets.push(growth("bytes a key", many.bytes_per_key, few.bytes_per_key));
        targets.push(growth("CPU us a read", many.cpu_micros_per_read, few.cpu_micros_per_read));
    }
    let what = format!("longest read (ms) up to {} keys: a node over Redis", large.keys);
    targets.push(Target::new(
        3,
        what,
        many.longest_probe_micros / 1e3,
        large.redis.longest_probe_micros / 1e3,
    ));
    targets
}
