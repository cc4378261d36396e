//! GET hits over the Redis protocol on one node, beside Redis.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use crate::{
    bench::{
        driver::median,
        plot::{Marks, Plot},
        progress,
        report::Section,
        rig::{
            Setup, Stage,
            gets::{CONNECTIONS, Gets, Server},
            redis_server::RedisServer,
        },
        target::{Goal, Target},
    },
    output,
};

const PIPELINES: [u32; 2] = [1, 32];
/// The servers take turns, so that a slow spell of the machine meets both.
const ROUNDS: u32 = 3;

#[derive(Serialize)]
struct Pair {
    pipeline: u32,
    causalmesh: Gets,
    redis: Gets,
}

pub async fn run(stage: &mut Stage<'_>) -> Result<Section> {
    let args = stage.args;
    let round = args.load(Duration::from_secs(4)).duration / ROUNDS;
    // Redis serves on one thread, so the node does too unless it is told otherwise.
    let threads = std::env::var("CAUSALMESH_THREADS").unwrap_or("1".into());
    let node_flags = vec![format!("--threads={threads}")];
    let setup = Setup { nodes: 1, node_flags, ..args.setup_on_redis() };
    let rig = stage.open(&setup, args.dataset(100_000).with_short_keys()).await?;
    let redis = RedisServer::start(None, None).await?;
    rig.fill().await?;
    redis.load(&rig.dataset).await?;

    let servers = [Server::first_node(rig)?, Server::Redis(&redis)];
    let mut pairs = Vec::new();
    for pipeline in PIPELINES {
        let bar = progress::bar(&format!("GETs in pipelines of {pipeline}"), (2 * ROUNDS).into());
        let mut rounds = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (server, rounds) in servers.iter().zip(&mut rounds) {
                let requests = server.requests_in(round, &rig.dataset, pipeline).await?;
                rounds.push(server.gets(&rig.dataset, pipeline, requests).await?);
                bar.inc(1);
            }
        }
        let [causalmesh, redis] = rounds.map(|rounds| Gets {
            requests: rounds.iter().map(|gets| gets.requests).sum(),
            requests_per_second: median(rounds.iter().map(|gets| gets.requests_per_second)),
            cpu_micros_per_request: median(rounds.iter().map(|gets| gets.cpu_micros_per_request)),
        });
        pairs.push(Pair { pipeline, causalmesh, redis });
    }
    let mut section = section(&pairs, rig.dataset.keys, &redis.version);
    section.json["nodeThreads"] = json!(threads.parse::<u8>().ok());
    redis.stop().await;
    Ok(section)
}

fn section(pairs: &[Pair], keys: u32, redis_version: &str) -> Section {
    let conditions = format!(
        "redis-benchmark with {CONNECTIONS} connections on {keys} keys, median of {ROUNDS} rounds"
    );
    let row = |Pair { pipeline, causalmesh, redis }: &Pair| {
        [
            pipeline.to_string(),
            format!("{:.0}", causalmesh.requests_per_second),
            format!("{:.0}", redis.requests_per_second),
            format!("{:.2}", causalmesh.cpu_micros_per_request),
            format!("{:.2}", redis.cpu_micros_per_request),
        ]
    };
    let header = ["PIPELINE", "NODE GETS/S", "REDIS GETS/S", "NODE CPU US", "REDIS CPU US"];
    let targets = |Pair { pipeline, causalmesh, redis }: &Pair| {
        let what = |figure: &str| format!("{figure}, pipeline of {pipeline}: a node over Redis");
        [
            Target::new(
                2,
                what("GETs/s"),
                causalmesh.requests_per_second,
                redis.requests_per_second,
            )
            .goal(Goal::AtLeast(1.0)),
            Target::new(
                2,
                what("CPU us a GET"),
                causalmesh.cpu_micros_per_request,
                redis.cpu_micros_per_request,
            )
            .goal(Goal::AtMost(1.0)),
        ]
    };
    let plot = Plot {
        title: "GET hits over the Redis protocol".into(),
        subtitle: conditions.clone(),
        x_label: "Requests in a pipeline",
        y_label: "GETs a second",
        marks: Marks::Bars {
            groups: pairs.iter().map(|pair| pair.pipeline.to_string()).collect(),
            series: vec![
                (
                    "CausalMesh, one node".into(),
                    pairs.iter().map(|pair| pair.causalmesh.requests_per_second).collect(),
                ),
                (
                    format!("Redis {redis_version}"),
                    pairs.iter().map(|pair| pair.redis.requests_per_second).collect(),
                ),
            ],
        },
    };
    Section {
        json: json!({ "keys": keys, "connections": CONNECTIONS, "redisVersion": redis_version, "runs": pairs }),
        text: format!(
            "Workload resp: {conditions}\n\n{}",
            output::table(header, pairs.iter().map(row))
        ),
        plots: vec![("", plot)],
        targets: pairs.iter().flat_map(targets).collect(),
        failure: None,
    }
}
