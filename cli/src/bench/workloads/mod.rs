//! The workloads, and which of them a command runs.

mod anomalies;
mod flow;
mod idle;
mod memory;
mod micro;
mod movie;
mod resp;
mod results;
mod runs;
mod scaling;
mod slow_store;
mod throughput;
mod visibility;

use anyhow::Result;

use super::{
    args::{Args, Fsync, WorkloadName, name},
    report::Section,
    rig::Stage,
};

#[derive(Clone, Copy)]
pub enum Step {
    /// As the flags describe it.
    Micro,
    /// As a part of several workloads: on a private Redis, and shorter.
    MicroOnRedis(Fsync),
    Movie,
    Contention,
    Scaling,
    Visibility,
    Anomalies,
    Resp,
    Memory,
    SlowStore,
    Idle,
}

const FOR_TARGETS: [Step; 7] = [
    Step::MicroOnRedis(Fsync::Everysec),
    Step::MicroOnRedis(Fsync::Always),
    Step::Resp,
    Step::Visibility,
    Step::SlowStore,
    Step::Idle,
    Step::Memory,
];
const OTHERS: [Step; 4] = [Step::Anomalies, Step::Movie, Step::Contention, Step::Scaling];

pub fn steps(args: &Args) -> Vec<Step> {
    match args.workload {
        WorkloadName::Micro => vec![Step::Micro],
        WorkloadName::Movie => vec![Step::Movie],
        WorkloadName::Contention => vec![Step::Contention],
        WorkloadName::Scaling => vec![Step::Scaling],
        WorkloadName::Visibility => vec![Step::Visibility],
        WorkloadName::Anomalies => vec![Step::Anomalies],
        WorkloadName::Resp => vec![Step::Resp],
        WorkloadName::Memory => vec![Step::Memory],
        WorkloadName::SlowStore => vec![Step::SlowStore],
        WorkloadName::Idle => vec![Step::Idle],
        WorkloadName::Targets => FOR_TARGETS.into(),
        WorkloadName::All => [&FOR_TARGETS[..], &OTHERS].concat(),
    }
}

impl Step {
    pub fn name(self) -> String {
        match self {
            Self::MicroOnRedis(fsync) => return format!("micro-{}", name(&fsync)),
            Self::Micro => "micro",
            Self::Movie => "movie",
            Self::Contention => "contention",
            Self::Scaling => "scaling",
            Self::Visibility => "visibility",
            Self::Anomalies => "anomalies",
            Self::Resp => "resp",
            Self::Memory => "memory",
            Self::SlowStore => "slow-store",
            Self::Idle => "idle",
        }
        .into()
    }

    pub async fn run(self, stage: &mut Stage<'_>) -> Result<Section> {
        // The last workload's processes would share the cores with this one's.
        stage.clear().await;
        match self {
            Self::Micro => throughput::micro(stage).await,
            Self::MicroOnRedis(fsync) => throughput::micro_on_redis(stage, fsync).await,
            Self::Movie => throughput::movie(stage).await,
            Self::Contention => throughput::contention(stage).await,
            Self::Scaling => scaling::run(stage).await,
            Self::Visibility => visibility::run(stage).await,
            Self::Anomalies => anomalies::run(stage).await,
            Self::Resp => resp::run(stage).await,
            Self::Memory => memory::run(stage).await,
            Self::SlowStore => slow_store::run(stage).await,
            Self::Idle => idle::run(stage).await,
        }
    }
}
