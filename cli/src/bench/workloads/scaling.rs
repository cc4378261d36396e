//! The micro workload on rings of several sizes. All nodes share this machine's cores, so it shows
//! what a larger ring costs, and not what more machines bring.

use anyhow::Result;
use serde_json::json;

use super::{
    micro::Micro,
    results::distinct,
    runs::{self, Run},
    throughput::Matrix,
};
use crate::bench::{
    machine::cores,
    plot::{Marks, Plot},
    report::Section,
    rig::Stage,
};

const RING_SIZES: [u8; 5] = [1, 2, 4, 8, 16];

pub async fn run(stage: &mut Stage<'_>) -> Result<Section> {
    let args = stage.args;
    let (mut matrix, mut rings) = (Matrix::brief(args), Vec::new());
    for &nodes in args.ring_sizes.as_deref().unwrap_or(&RING_SIZES) {
        matrix.setup.nodes = nodes;
        rings.push(matrix.measure(stage, Micro::new).await?.0);
    }
    let runs = || rings.iter().flat_map(|ring| &ring.runs);
    let conditions = rings[0].conditions();
    let plot = |title: &str, y_label: &'static str, value: fn(&Run) -> Option<f64>| {
        let lines = distinct(runs().map(|run| run.variant)).into_iter().map(|variant| {
            let runs = runs().filter(|run| run.variant == variant);
            let points = runs.filter_map(|run| Some((run.nodes as f64, value(run)?)));
            (variant.to_string(), points.collect())
        });
        Plot {
            title: format!("{title}, with all nodes sharing {} cores", cores()),
            subtitle: conditions.clone(),
            x_label: "Nodes",
            y_label,
            marks: Marks::Lines(lines.collect()),
        }
    };
    Ok(Section {
        json: json!({ "rings": rings }),
        text: format!("Workload scaling: {conditions}\n\n{}", runs::tables(runs())),
        plots: vec![
            (
                "",
                plot("Throughput", "Workflows a second", |run| {
                    Some(run.speed.workflows_per_second)
                }),
            ),
            (
                "-cpu",
                plot("CPU time", "CPU time of all nodes for a workflow (µs)", |run| {
                    run.cost.cpu_micros_per_workflow.nodes
                }),
            ),
        ],
        targets: Vec::new(),
        failure: runs().find_map(|run| run.first_error.clone()),
    })
}
