//! The CPU that nodes use when they hold keys and have a client, but get no requests.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use tokio::time::sleep;

use crate::bench::{
    machine::cpu_time,
    progress,
    report::Section,
    rig::Stage,
    target::{Goal, Target},
};

const GOAL_PERCENT: f64 = 1.0;

pub async fn run(stage: &mut Stage<'_>) -> Result<Section> {
    let args = stage.args;
    let load = args.load(Duration::from_secs(5));
    let rig = stage.open(&args.setup_on_redis(), args.dataset(10_000)).await?;
    let _client = rig.fill().await?;
    let nodes = rig.local()?.process_ids();
    let used = || nodes.iter().copied().map(cpu_time).collect::<Result<Vec<_>>>();

    sleep(load.warm_up).await;
    let (start, before) = (Instant::now(), used()?);
    progress::during("idle", load.duration, sleep(load.duration)).await;
    let (after, elapsed) = (used()?, start.elapsed());
    let percent =
        |(after, before): (Duration, Duration)| (after - before).div_duration_f64(elapsed) * 100.0;
    let percents: Vec<f64> = after.into_iter().zip(before).map(percent).collect();
    let busiest = percents.iter().copied().fold(0.0, f64::max);

    let what = format!("% of a core on the busiest idle node, over {GOAL_PERCENT}%");
    Ok(Section {
        json: json!({ "durationSeconds": elapsed.as_secs_f64(), "percentOfCoreByNode": percents }),
        text: format!(
            "Workload idle: the busiest of {} nodes used {busiest:.2}% of a core over {elapsed:.1?}",
            nodes.len()
        ),
        targets: vec![Target::new(6, what, busiest, GOAL_PERCENT).goal(Goal::AtMost(1.0))],
        ..Section::default()
    })
}
