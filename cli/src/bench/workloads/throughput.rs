//! Micro, movie and contention: one run on one cluster for each combination of some settings.

use std::time::Duration;

use anyhow::Result;
use causalmesh_client::Transport;

use super::{
    flow::Script,
    micro::{Micro, StoreAlone},
    movie::Movie,
    results::{Baseline, Comparison, Results, distinct},
    runs::{Cache, Run, Speed, Variant},
};
use crate::bench::{
    args::{Args, Fsync, Mode, TransportName, WorkloadName},
    driver::{self, Load},
    report::Section,
    rig::{Rig, Setup, Stage, meter::CpuClocks, redis_server},
};

/// A workload's defaults, for the flags that are not given.
pub struct Matrix {
    pub setup: Setup,
    pub keys: u32,
    pub duration: Duration,
    pub modes: &'static [Mode],
    pub zipfs: &'static [f64],
    pub transports: &'static [TransportName],
    pub caches: &'static [Cache],
    pub sweep: &'static [u8],
}

pub async fn micro(stage: &mut Stage<'_>) -> Result<Section> {
    let matrix = Matrix {
        keys: 1_000_000,
        duration: Duration::from_secs(10),
        transports: &[TransportName::Stream, TransportName::Unary],
        ..Matrix::brief(stage.args)
    };
    run_micro(stage, matrix).await
}

pub async fn micro_on_redis(stage: &mut Stage<'_>, fsync: Fsync) -> Result<Section> {
    let is_thorough = stage.args.workload == WorkloadName::All && fsync == Fsync::Everysec;
    let matrix = Matrix {
        setup: Setup { redis: Some(fsync), ..stage.args.setup() },
        keys: 1_000_000,
        duration: Duration::from_secs(4),
        modes: if is_thorough { &[Mode::Plain, Mode::Tcc] } else { &[Mode::Plain] },
        transports: &[TransportName::Stream, TransportName::Unary],
        sweep: if is_thorough { &[25, 50, 75, 90] } else { &[] },
        ..Matrix::brief(stage.args)
    };
    run_micro(stage, matrix).await
}

async fn run_micro(stage: &mut Stage<'_>, matrix: Matrix) -> Result<Section> {
    let load = matrix.load(stage.args);
    let (mut results, rig) = matrix.measure(stage, Micro::new).await?;
    add_store_alone(&mut results, rig, load).await?;
    let mut section = results.section("micro");
    if let Some(fsync) = matrix.setup.redis {
        section.targets = results.targets(fsync);
    }
    Ok(section)
}

pub async fn movie(stage: &mut Stage<'_>) -> Result<Section> {
    let matrix = Matrix { modes: &[Mode::Plain, Mode::Tcc], ..Matrix::brief(stage.args) };
    Ok(matrix.measure(stage, Movie::new).await?.0.section("movie"))
}

pub async fn contention(stage: &mut Stage<'_>) -> Result<Section> {
    let is_local = stage.args.connection.address.is_none();
    let matrix = Matrix {
        modes: &[Mode::Tcc],
        zipfs: &[1.0, 1.25, 1.5],
        caches: if is_local { &[Cache::Warm, Cache::Cold] } else { &[Cache::Warm] },
        ..Matrix::brief(stage.args)
    };
    let results = matrix.measure(stage, Micro::new).await?.0;
    let mut section = results.section("contention");
    let aborts =
        results.bars("Transactions that abort", "Aborts (% of transactions begun)", |run| {
            run.abort_rate.unwrap_or_default() * 100.0
        });
    section.plots.push(("-aborts", aborts));
    Ok(section)
}

impl Matrix {
    pub fn brief(args: &Args) -> Self {
        Self {
            setup: if args.workload == WorkloadName::All {
                args.setup_on_redis()
            } else {
                args.setup()
            },
            keys: 100_000,
            duration: Duration::from_secs(2),
            modes: &[Mode::Plain],
            zipfs: &[1.0],
            transports: &[TransportName::Stream],
            caches: &[Cache::Warm],
            sweep: &[],
        }
    }

    fn load(&self, args: &Args) -> Load {
        Load { rate: args.rate, ..args.load(self.duration) }
    }

    /// The warm ones come first, since a cold run empties the caches.
    fn variants(&self, args: &Args) -> Vec<Variant> {
        let mut variants = Vec::new();
        for &cache in if args.cold { &[Cache::Cold] } else { self.caches } {
            for &mode in args.mode.as_deref().unwrap_or(self.modes) {
                for &zipf in args.zipf.as_deref().unwrap_or(self.zipfs) {
                    let transports = args.transport.as_deref().unwrap_or(self.transports).iter();
                    variants.extend(transports.map(|&transport| Variant {
                        mode,
                        zipf,
                        transport,
                        cache,
                    }));
                }
            }
        }
        variants
    }

    pub async fn measure<'a, S: Script>(
        &self,
        stage: &'a mut Stage<'_>,
        script: impl Fn(u32, f64) -> Result<S>,
    ) -> Result<(Results, &'a Rig)> {
        let args = stage.args;
        let (load, variants) = (self.load(args), self.variants(args));
        let rig = stage.open(&self.setup, args.dataset(self.keys)).await?;
        let store_round_trip_micros = match rig.redis_address() {
            Some(address) => Some(redis_server::round_trip_micros(address).await?),
            None => None,
        };
        let client = rig.connect(Transport::Stream).await?;
        rig.dataset.load(&client).await?;
        if !args.cold {
            rig.dataset.warm(&client).await?;
        }
        let (nodes, keys) = (client.reachable_slots().len(), rig.dataset.keys);
        drop(client);

        let (mut runs, mut sweep) = (Vec::new(), Vec::new());
        for &variant in &variants {
            let peak = Run::measure(rig, script(keys, variant.zipf)?, variant, load).await?;
            for &percent in args.sweep.as_deref().unwrap_or(self.sweep) {
                let rate = peak.speed.workflows_per_second * f64::from(percent) / 100.0;
                let (warm_up, duration) = (load.warm_up / 3, load.duration / 3);
                let load = Load { rate: Some((rate as u32).max(1)), warm_up, duration, ..load };
                sweep.push(Run::measure(rig, script(keys, variant.zipf)?, variant, load).await?);
            }
            runs.push(peak);
        }
        let mut results = Results {
            nodes,
            store: rig.store_name.clone(),
            store_round_trip_micros,
            keys,
            value_bytes: rig.dataset.value.len(),
            cache: variants[0].cache,
            concurrency: load.concurrency,
            rate: load.rate,
            duration_seconds: load.duration.as_secs_f64(),
            seed: load.seed,
            runs,
            sweep,
            stream_over_unary: Vec::new(),
            store_alone: Vec::new(),
        };
        let compare = |(stream, unary): (&Run, &Run)| Comparison {
            mode: stream.variant.mode,
            zipf: stream.variant.zipf,
            ratio: stream.speed.workflows_per_second / unary.speed.workflows_per_second,
        };
        results.stream_over_unary = results.streams_and_unaries().map(compare).collect();
        Ok((results, rig))
    }
}

/// It comes after the cache's runs, since it writes behind the cache.
async fn add_store_alone(results: &mut Results, rig: &Rig, load: Load) -> Result<()> {
    let Some(address) = rig.redis_address() else { return Ok(()) };
    for zipf in distinct(results.runs.iter().map(|run| run.variant.zipf)) {
        let workload = StoreAlone {
            micro: Micro::new(results.keys, zipf)?,
            redis: redis_server::connect(address).await?,
            dataset: rig.dataset.clone(),
        };
        let run = driver::measure(workload, load, "the store alone");
        let (measured, before) = tokio::join!(run, CpuClocks::read_after(rig, load.warm_up));
        let measured = measured.flawless()?;
        let cpu = CpuClocks::read(rig).per_workflow_since(&before, measured.workflows());
        results.store_alone.push(Baseline {
            zipf,
            speed: Speed::new(&measured),
            cpu_micros_per_workflow: cpu,
        });
    }
    Ok(())
}
