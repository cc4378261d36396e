//! A workflow as a session or a transaction that moves from node to node as text.

use std::sync::Arc;

use anyhow::{Result, ensure};
use causalmesh_client::{Bytes, Client, Error, Session, Transaction};
use rand::{RngExt, rngs::SmallRng};
use rand_distr::Zipf;

use crate::bench::{
    args::Mode,
    dataset::{Dataset, Key},
    driver::{Tally, Workload},
};

const MAX_ABORTS: u64 = 100;

/// One client pinned to each node.
pub fn each_node(client: &Client) -> Result<Vec<Client>> {
    let nodes: Vec<_> =
        client.reachable_slots().into_iter().map(|slot| client.pinned(slot)).collect();
    ensure!(!nodes.is_empty(), "no node is within reach any more");
    Ok(nodes)
}

/// Draws indices below a count, the low ones more often.
#[derive(Clone, Copy)]
pub struct Skewed {
    ranks: Zipf<f64>,
    count: u32,
}

impl Skewed {
    pub fn new(count: u32, zipf: f64) -> Result<Self> {
        Ok(Self { ranks: Zipf::new(count.into(), zipf)?, count })
    }

    pub fn draw(&self, random: &mut SmallRng) -> u32 {
        (random.sample(self.ranks) as u32).clamp(1, self.count) - 1
    }
}

pub trait Script: Send + Sync + 'static {
    /// A workflow's random choices, which stay the same when it starts over.
    type Choices: Send + Sync;

    fn choose(&self, random: &mut SmallRng) -> Self::Choices;

    fn play(
        &self,
        choices: &Self::Choices,
        dataset: &Dataset,
        flow: &mut Flow<'_>,
    ) -> impl Future<Output = Result<()>> + Send;
}

enum Context {
    Session(Session),
    Transaction(Transaction),
}

pub struct Flow<'a> {
    nodes: &'a [Client],
    node: usize,
    context: Context,
    tally: &'a mut Tally,
}

impl Flow<'_> {
    pub async fn get(&self, key: Key) -> Result<Option<Bytes>, Error> {
        match &self.context {
            Context::Session(session) => session.get(key).await,
            Context::Transaction(transaction) => transaction.get(key).await,
        }
    }

    pub async fn get_many(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>, Error> {
        match &self.context {
            Context::Session(session) => session.get_many(keys).await,
            Context::Transaction(transaction) => transaction.get_many(keys).await,
        }
    }

    pub async fn set(&self, key: Key, value: Bytes) -> Result<(), Error> {
        match &self.context {
            Context::Session(session) => session.set(key, value).await,
            Context::Transaction(transaction) => transaction.set(key, value),
        }
    }

    pub async fn move_on(&mut self) -> Result<(), Error> {
        self.node = (self.node + 1) % self.nodes.len();
        let text;
        let node = &self.nodes[self.node];
        self.context = match &self.context {
            Context::Session(session) => {
                text = session.export().await?;
                Context::Session(node.resume(&text)?)
            }
            Context::Transaction(transaction) => {
                text = transaction.export().await?;
                Context::Transaction(node.session().resume_transaction(&text)?)
            }
        };
        self.tally.longest_token = self.tally.longest_token.max(text.len());
        Ok(())
    }
}

/// Plays a script from a random node, again and again if its snapshot expires.
pub struct Flows<S> {
    pub script: S,
    pub nodes: Vec<Client>,
    pub dataset: Arc<Dataset>,
    pub mode: Mode,
}

impl<S: Script> Flows<S> {
    async fn attempt(&self, choices: &S::Choices, node: usize, tally: &mut Tally) -> Result<()> {
        let session = self.nodes[node].session();
        let context = match self.mode {
            Mode::Plain => Context::Session(session),
            Mode::Tcc => Context::Transaction(session.begin()),
        };
        let mut flow = Flow { nodes: &self.nodes, node, context, tally };
        self.script.play(choices, &self.dataset, &mut flow).await?;
        if let Context::Transaction(transaction) = flow.context {
            transaction.commit().await?;
        }
        Ok(())
    }
}

impl<S: Script> Workload for Flows<S> {
    async fn run(&self, random: &mut SmallRng, tally: &mut Tally) -> Result<()> {
        let (node, choices) =
            (random.random_range(0..self.nodes.len()), self.script.choose(random));
        let is_abort =
            |error: &anyhow::Error| matches!(error.downcast_ref(), Some(Error::SnapshotExpired(_)));
        loop {
            match self.attempt(&choices, node, tally).await {
                Err(error) if is_abort(&error) && tally.aborts < MAX_ABORTS => tally.aborts += 1,
                outcome => return outcome,
            }
        }
    }
}
