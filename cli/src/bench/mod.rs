//! `causalmesh bench`: runs one workload or several, and reports what they measured.

mod args;
mod dataset;
mod driver;
mod machine;
mod plot;
mod progress;
mod report;
mod rig;
mod target;
mod workloads;

use anyhow::{Result, bail, ensure};

pub use self::args::Args;
use self::{
    args::{WorkloadName, name},
    report::Report,
    rig::Stage,
};
use crate::{local::tethered, output, signals::stop_requested};

pub async fn run(args: &Args) -> Result<bool> {
    check(args)?;
    let mut report = Report::new(args)?;
    let stop = stop_requested()?;
    let mut stage = Stage::new(args);
    let outcome = tokio::select! {
        outcome = measure(&mut stage, &mut report) => outcome.and_then(|()| report.finish()),
        () = stop => Err(anyhow::anyhow!("interrupted")),
    };
    stage.clear().await;
    // A write in doubt, among its own keys, is a failure like any other.
    outcome.map(|()| true).map_err(|error| match error.downcast_ref::<causalmesh_client::Error>() {
        Some(_) => anyhow::anyhow!("{error:#}"),
        None => error,
    })
}

/// Fails before minutes are spent.
fn check(args: &Args) -> Result<()> {
    use WorkloadName::{All, Contention, Memory, Micro, Movie, Resp, Scaling, Targets};
    let workload = name(&args.workload);
    ensure!(
        args.connection.address.is_none() || matches!(args.workload, Micro | Movie | Contention),
        "{workload} starts its own nodes: leave out --address"
    );
    ensure!(
        !args.store.is_given() || matches!(args.workload, Micro | Movie | Contention | Scaling),
        "{workload} starts its own Redis: leave out --store and --store-file"
    );
    if matches!(args.workload, Resp | Memory | Targets | All) {
        tethered::find("redis-server")?;
        tethered::find("redis-benchmark")?;
    }
    Ok(())
}

async fn measure(stage: &mut Stage<'_>, report: &mut Report<'_>) -> Result<()> {
    let steps = workloads::steps(stage.args);
    for (number, step) in steps.iter().enumerate() {
        if steps.len() > 1 {
            output::note(format_args!("[{}/{}] {}", number + 1, steps.len(), step.name()));
        }
        match step.run(stage).await {
            Ok(section) => report.add(step.name(), section)?,
            Err(error) if steps.len() == 1 => bail!(error),
            // The other workloads' results are still worth having.
            Err(error) => report.add_failure(format!("{}: {error:#}", step.name())),
        }
    }
    Ok(())
}
