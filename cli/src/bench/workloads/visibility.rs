//! The time from a write's acknowledgement until a new session sees it on every node.
//!
//! An observer that polled would take the cores that the ring needs. So each trial writes, sleeps,
//! and looks once on every node. The next sleep is shorter if all nodes showed the write and longer
//! if not, so the sleeps settle where half of the trials succeed: at the median.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use causalmesh_client::{Client, Transport};
use futures::future::try_join_all;
use serde::Serialize;
use serde_json::json;

use super::flow::each_node;
use crate::{
    bench::{
        dataset::Dataset,
        driver::{median, micros},
        plot::{Marks, Plot},
        progress,
        report::Section,
        rig::{Setup, Stage, wait_until},
        target::{Goal, Target},
    },
    output,
};

const RING_SIZES: [u8; 6] = [2, 3, 4, 8, 12, 16];
const LEAST_TRIALS: usize = 30;
/// Lets the last write's rounds end, so that each trial meets an idle ring.
const REST: Duration = Duration::from_millis(1);
const STEP_FACTOR: f64 = 1.15;
/// Steps are taken of the sleep plus this, so that a sleep can reach zero and leave it.
const STEP_BASE: Duration = Duration::from_micros(100);
const GOAL_NODES: u8 = 3;
const GOAL_MICROS: f64 = 360.0;

/// Times count from the acknowledgement.
struct Trial {
    asked: Duration,
    answered: Duration,
    was_seen: bool,
}

/// Medians. The window lies between the first two.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Window {
    nodes: u8,
    trials: usize,
    asked_micros: f64,
    answered_micros: f64,
    /// About a half, or more if the write is visible with no sleep at all.
    seen_share: f64,
}

/// Finds the sleep at which half of the trials succeed.
#[derive(Default)]
struct Staircase {
    sleep: Duration,
}

impl Staircase {
    fn step(&mut self, was_seen: bool) {
        let factor = if was_seen { 1.0 / STEP_FACTOR } else { STEP_FACTOR };
        self.sleep = (self.sleep + STEP_BASE).mul_f64(factor).saturating_sub(STEP_BASE);
    }
}

pub async fn run(stage: &mut Stage<'_>) -> Result<Section> {
    let args = stage.args;
    let load = args.load(Duration::from_secs(2));
    let mut windows = Vec::new();
    for &nodes in args.ring_sizes.as_deref().unwrap_or(&RING_SIZES) {
        let rig = stage.open(&Setup { nodes, ..args.setup_on_redis() }, Dataset::new(1, 8)).await?;
        let clients = each_node(&rig.connect(Transport::Stream).await?)?;
        ensure!(clients.len() == usize::from(nodes), "some nodes are out of reach");
        let (label, time) = (format!("visibility on {nodes} nodes"), load.warm_up + load.duration);
        let trials = progress::during(&label, time, trials(&clients, time)).await?;
        // The first third is for the staircase to settle.
        let trials = &trials[trials.len() / 3..];
        windows.push(Window {
            nodes,
            trials: trials.len(),
            asked_micros: median(trials.iter().map(|trial| micros(trial.asked))),
            answered_micros: median(trials.iter().map(|trial| micros(trial.answered))),
            seen_share: trials.iter().filter(|trial| trial.was_seen).count() as f64
                / trials.len() as f64,
        });
    }
    Ok(section(&windows))
}

async fn trials(nodes: &[Client], time: Duration) -> Result<Vec<Trial>> {
    const KEY: &str = "visibility";
    let (mut staircase, mut trials) = (Staircase::default(), Vec::new());
    let start = Instant::now();
    while trials.len() < LEAST_TRIALS || start.elapsed() < time {
        let value = trials.len().to_string();
        let is_seen_everywhere = async || -> Result<bool> {
            let reads = nodes.iter().map(async |node| node.session().get(KEY).await);
            Ok(try_join_all(reads)
                .await?
                .iter()
                .all(|seen| seen.as_deref() == Some(value.as_bytes())))
        };
        nodes[trials.len() % nodes.len()].session().set(KEY, value.clone()).await?;
        let acknowledged = Instant::now();
        // Tokio's timers are too coarse. This thread runs nothing else that is timed.
        std::thread::sleep(staircase.sleep);
        let asked = acknowledged.elapsed();
        let was_seen = is_seen_everywhere().await?;
        trials.push(Trial { asked, answered: acknowledged.elapsed(), was_seen });
        staircase.step(was_seen);
        if !was_seen {
            wait_until("every node to show a write", is_seen_everywhere).await?;
        }
        tokio::time::sleep(REST).await;
    }
    Ok(trials)
}

fn section(windows: &[Window]) -> Section {
    let row = |window: &Window| {
        [
            window.nodes.to_string(),
            format!("{:.0}", window.asked_micros),
            format!("{:.0}", window.answered_micros),
            output::percent(Some(window.seen_share), 0),
            window.trials.to_string(),
        ]
    };
    let table = output::table(
        ["NODES", "ASKED US", "ANSWERED US", "SEEN", "TRIALS"],
        windows.iter().map(row),
    );
    let line = |name: &str, micros: fn(&Window) -> f64| {
        let points = windows.iter().map(|window| (window.nodes.into(), micros(window) / 1e3));
        (name.to_owned(), points.collect())
    };
    let plot = Plot {
        title: "Until every node shows a write".into(),
        subtitle: "Median, from the write's acknowledgement to a new session's read on each node of an idle ring".into(),
        x_label: "Nodes",
        y_label: "Time (ms)",
        marks: Marks::Lines(vec![
            line("all reads are answered", |window| window.answered_micros),
            line("the reads are sent", |window| window.asked_micros),
        ]),
    };
    Section {
        json: json!({ "windows": windows }),
        text: format!(
            "Workload visibility: median times from a write's acknowledgement to reads that see it on every node\n\n{table}"
        ),
        plots: vec![("", plot)],
        targets: targets(windows),
        failure: None,
    }
}

fn targets(windows: &[Window]) -> Vec<Target> {
    let Some(small) = windows.iter().find(|window| window.nodes == GOAL_NODES) else {
        return Vec::new();
    };
    let what = format!("us until {GOAL_NODES} nodes have shown a write, over {GOAL_MICROS} us");
    let mut targets =
        vec![Target::new(4, what, small.answered_micros, GOAL_MICROS).goal(Goal::AtMost(1.0))];
    let largest =
        windows.iter().filter(|window| window.nodes > GOAL_NODES).max_by_key(|window| window.nodes);
    targets.extend(largest.map(|large| {
        let what = format!("that time on {} nodes, over {GOAL_NODES} nodes'", large.nodes);
        // A write makes 2N - 1 hops.
        let hops = |nodes: u8| 2.0 * f64::from(nodes) - 1.0;
        let linear = hops(large.nodes) / hops(GOAL_NODES);
        Target::new(4, what, large.answered_micros, small.answered_micros)
            .goal(Goal::AtMost(linear))
    }));
    targets
}

#[test]
fn the_staircase_settles_at_the_median() {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};
    let (mut random, mut staircase) = (SmallRng::seed_from_u64(1), Staircase::default());
    let sleeps = (0..2000).map(|_| {
        let window = 1000.0 * random.random::<f64>().powi(2) + 200.0;
        staircase.step(micros(staircase.sleep) >= window);
        micros(staircase.sleep)
    });
    assert!((390.0..510.0).contains(&median(sleeps)));
}
