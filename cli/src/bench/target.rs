//! The cluster that is measured: one of the benchmark's own, or the user's.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use causalmesh_client::{Builder, Client, Transport};
use causalmesh_input::parse_size;
use clap::Arg;
use tempfile::TempDir;

use super::dataset::Dataset;
use crate::{
    connection::{Connection, with_advice},
    local::{LocalCluster, Plan, Ports},
    output,
    signals::stop_requested,
    store::StoreArgs,
};

/// The same for every run, so that one need not wait for the last one's lease on the store.
const CLUSTER_ID: &str = "causalmesh-bench";
const STORE_HELP: &str = "The store of the local cluster; keep passwords out of flags [default: a temporary SQLite file]";
const MEMBER_WAIT: Duration = Duration::from_secs(5);

/// Only a flag can aim the load at a cluster or a store: a variable may be left over from other work.
fn flag_only(arg: Arg) -> Arg {
    arg.env(None).conflicts_with("address")
}

#[derive(clap::Args)]
#[command(mut_arg("store", |arg| flag_only(arg).help(STORE_HELP)), mut_arg("store_file", flag_only))]
#[command(mut_arg("address", |arg| arg.help("Measure the cluster of this node, in place of a local one")))]
pub struct TargetArgs {
    /// How many nodes the local cluster has
    #[arg(long, value_name = "N", default_value_t = 3, conflicts_with = "address")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    nodes: u8,
    /// The memory limit of each
    #[arg(long, value_name = "SIZE", default_value = "512Mi", value_parser = parse_size, conflicts_with = "address")]
    max_memory: u64,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    connection: Connection,
}

pub struct Target {
    builder: Builder,
    local: Option<(LocalCluster, TempDir)>,
    /// Whether the keys would outlast the benchmark.
    needs_cleaning: bool,
}

impl Target {
    pub async fn open(args: &TargetArgs) -> Result<Self> {
        if args.connection.address.is_some() {
            return Ok(Self {
                builder: args.connection.builder(),
                local: None,
                needs_cleaning: true,
            });
        }
        let folder = tempfile::Builder::new()
            .prefix("causalmesh-bench-")
            .tempdir()
            .context("cannot make a temporary folder")?;
        let plan = Plan {
            ports: Ports::free(args.nodes).context("cannot find free ports")?,
            folder: folder.path().into(),
            store: args.store.or_sqlite_in(folder.path())?,
            max_memory: args.max_memory,
            new_cluster_id: CLUSTER_ID.into(),
            inherits_security: false,
        };
        let builder = Client::builder()
            .address(plan.ports[0].grpc.to_string())
            .timeout(args.connection.timeout);
        Ok(Self {
            builder,
            local: Some((LocalCluster::start(plan).await?, folder)),
            needs_cleaning: args.store.is_given(),
        })
    }

    /// Connects, and gives every member time to come within reach.
    pub async fn connect(&self, transport: Transport) -> Result<Client> {
        let client =
            self.builder.clone().transport(transport).connect().await.map_err(with_advice)?;
        let members = client.members().map_or(0, |ring| ring.members.len());
        let start = Instant::now();
        while client.reachable_slots().len() < members && start.elapsed() < MEMBER_WAIT {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let reachable = client.reachable_slots().len();
        ensure!(reachable > 0, "no node is within reach any more");
        if reachable < members {
            output::note(format_args!(
                "warning: only {reachable} of {members} nodes are within reach"
            ));
        }
        Ok(client)
    }

    pub fn store_name(&self) -> Option<String> {
        self.local.as_ref().map(|(cluster, _)| cluster.store_name.clone())
    }

    pub async fn empty_caches(&mut self) -> Result<()> {
        self.local.as_mut().context("only a local cluster can be made cold")?.0.restart().await
    }

    pub async fn close(mut self, dataset: &Dataset) {
        if self.needs_cleaning
            && dataset.is_in_store()
            && let Err(error) = self.clean(dataset).await
        {
            output::note(format_args!(
                "warning: keys that start with {} are left in the store: {error:#}",
                dataset.prefix()
            ));
        }
        if let Some((cluster, _)) = &mut self.local {
            cluster.stop().await;
        }
    }

    async fn clean(&self, dataset: &Dataset) -> Result<()> {
        let stop = stop_requested()?;
        tokio::select! {
            cleaned = async { dataset.remove(&self.builder.clone().connect().await?).await } => cleaned,
            () = stop => anyhow::bail!("interrupted"),
        }
    }
}
