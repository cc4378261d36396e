//! The micro-benchmark of the CausalMesh paper: a workflow of three functions, each on another
//! node. Two read three keys each, one after the other, and the last writes one. Between functions
//! the session or transaction travels as text.

use std::sync::Arc;

use causalmesh_client::{Bytes, Client, Error};
use rand::{RngExt, rngs::SmallRng};
use rand_distr::Zipf;

use super::{Mode, Variant, dataset::Dataset, driver::Workload};

const MAX_ABORTS: u64 = 100;

pub struct Micro {
    /// One pinned to each node.
    nodes: Vec<Client>,
    dataset: Arc<Dataset>,
    ranks: Zipf<f64>,
    mode: Mode,
}

struct Workflow<'a> {
    readers: [(&'a Client, [u32; 3]); 2],
    writer: (&'a Client, u32),
}

impl Micro {
    pub fn new(client: &Client, dataset: Arc<Dataset>, variant: Variant) -> anyhow::Result<Self> {
        let nodes: Vec<_> =
            client.reachable_slots().into_iter().map(|slot| client.pinned(slot)).collect();
        anyhow::ensure!(!nodes.is_empty(), "no node is within reach any more");
        Ok(Self {
            nodes,
            ranks: Zipf::new(dataset.keys.into(), variant.zipf)?,
            dataset,
            mode: variant.mode,
        })
    }

    fn draw(&self, random: &mut SmallRng) -> Workflow<'_> {
        let first = random.random_range(0..self.nodes.len());
        let node = |function: usize| &self.nodes[(first + function) % self.nodes.len()];
        let mut key = || (random.sample(self.ranks) as u32).clamp(1, self.dataset.keys) - 1;
        Workflow {
            readers: [0, 1].map(|function| (node(function), [key(), key(), key()])),
            writer: (node(2), key()),
        }
    }

    async fn as_session(&self, workflow: &Workflow<'_>) -> Result<(), Error> {
        let mut token = String::new();
        for (node, keys) in workflow.readers {
            let session = node.resume(&token)?;
            for key in keys {
                self.check(session.get(self.dataset.key(key)).await?)?;
            }
            token = session.export().await?;
        }
        let (node, key) = workflow.writer;
        node.resume(&token)?.set(self.dataset.key(key), self.dataset.value.clone()).await
    }

    async fn as_transaction(&self, workflow: &Workflow<'_>) -> Result<(), Error> {
        let (writer, key) = workflow.writer;
        let [(first, first_keys), (second, second_keys)] = workflow.readers;
        let mut transaction = first.session().begin();
        for (keys, next) in [(first_keys, second), (second_keys, writer)] {
            for key in keys {
                self.check(transaction.get(self.dataset.key(key)).await?)?;
            }
            transaction = next.resume_transaction(&transaction.export().await?)?;
        }
        transaction.set(self.dataset.key(key), self.dataset.value.clone())?;
        transaction.commit().await
    }

    /// A fast wrong answer must not count.
    fn check(&self, value: Option<Bytes>) -> Result<(), Error> {
        if value.as_ref() != Some(&self.dataset.value) {
            return Err(Error::Protocol("a key does not hold the value that was loaded".into()));
        }
        Ok(())
    }
}

impl Workload for Micro {
    async fn run(&self, random: &mut SmallRng, aborts: &mut u64) -> Result<(), Error> {
        let workflow = self.draw(random);
        if self.mode == Mode::Plain {
            return self.as_session(&workflow).await;
        }
        loop {
            match self.as_transaction(&workflow).await {
                Err(Error::SnapshotExpired(_)) if *aborts < MAX_ABORTS => *aborts += 1,
                outcome => return outcome,
            }
        }
    }
}
