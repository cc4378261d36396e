//! The micro-benchmark of the CausalMesh paper: a workflow of three functions, each on another
//! node. Two read three keys each, one after the other, and the last writes one.

use std::sync::Arc;

use anyhow::Result;
use rand::rngs::SmallRng;
use redis::aio::MultiplexedConnection;

use super::flow::{Flow, Script, Skewed};
use crate::bench::{
    dataset::Dataset,
    driver::{Tally, Workload},
    rig::redis_server,
};

pub struct Micro(Skewed);

pub struct Keys {
    read: [[u32; 3]; 2],
    written: u32,
}

impl Micro {
    pub fn new(keys: u32, zipf: f64) -> Result<Self> {
        Skewed::new(keys, zipf).map(Self)
    }
}

impl Script for Micro {
    type Choices = Keys;

    fn choose(&self, random: &mut SmallRng) -> Keys {
        let mut key = || self.0.draw(random);
        Keys { read: [(); 2].map(|()| [key(), key(), key()]), written: key() }
    }

    async fn play(&self, keys: &Keys, dataset: &Dataset, flow: &mut Flow<'_>) -> Result<()> {
        for function in keys.read {
            for key in function {
                dataset.check(flow.get(dataset.key(key)).await?.as_deref())?;
            }
            flow.move_on().await?;
        }
        Ok(flow.set(dataset.key(keys.written), dataset.value.clone()).await?)
    }
}

/// The same reads and write with no cache.
pub struct StoreAlone {
    pub micro: Micro,
    pub redis: MultiplexedConnection,
    pub dataset: Arc<Dataset>,
}

impl Workload for StoreAlone {
    async fn run(&self, random: &mut SmallRng, _: &mut Tally) -> Result<()> {
        let (keys, dataset) = (self.micro.choose(random), &self.dataset);
        for &key in keys.read.as_flattened() {
            dataset.check(redis_server::get(&self.redis, dataset.key(key)).await?.as_deref())?;
        }
        redis_server::set(&self.redis, dataset.key(keys.written), &dataset.value).await
    }
}
