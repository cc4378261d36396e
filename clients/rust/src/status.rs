//! The ring, and how its members are.

use std::time::Duration;

use causalmesh_proto::v1;
use futures::{
    FutureExt,
    future::{join_all, select_ok},
};

use crate::{
    Error, Result,
    address::Address,
    cluster::Cluster,
    dial::{Connection, silent_at},
};

/// The members of a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Members {
    /// Names the cluster. Epochs compare only within one id.
    pub cluster_id: String,
    /// Rises with every change of the members.
    pub epoch: u64,
    /// In ring order.
    pub members: Vec<Member>,
}

/// One cache node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its number, from 0 to 63.
    pub slot: u32,
    /// `HOST:PORT` of its gRPC API.
    pub address: String,
    /// The Kubernetes node that it runs on.
    pub machine: Option<String>,
}

/// What one node says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The node's release.
    pub version: String,
    /// The epoch of the ring that it follows.
    pub epoch: u64,
    /// Whether it takes calls and is not about to stop.
    pub serving: bool,
    /// Why it cannot use the store.
    pub store_error: Option<String>,
    /// Keys read from memory since it started.
    pub hits: u64,
    /// Keys that had to be read from the store since it started.
    pub misses: u64,
    /// How long the oldest write that it holds but does not show yet has been waiting.
    pub lag: Duration,
    /// Keys in its cache.
    pub cached_keys: u64,
    /// What its caches and queues take.
    pub memory_bytes: u64,
    /// The limit on `memory_bytes`.
    pub max_memory_bytes: u64,
}

/// The answer of [`Client::status`](crate::Client::status).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The ring, as the seed knows it.
    pub members: Members,
    /// The nodes that were asked, in ring order. The seed comes last if the ring does not list it.
    pub nodes: Vec<(Member, Result<NodeStatus>)>,
}

impl Members {
    pub(crate) fn from_wire(ring: v1::Members) -> Self {
        let member = |member: v1::Member| Member {
            slot: member.slot,
            address: member.client_address,
            machine: Some(member.machine).filter(|machine| !machine.is_empty()),
        };
        Self {
            cluster_id: ring.cluster_id,
            epoch: ring.epoch,
            members: ring.members.into_iter().map(member).collect(),
        }
    }
}

impl NodeStatus {
    fn from_wire(status: v1::StatusResponse) -> Self {
        Self {
            version: status.version,
            epoch: status.members.map_or(0, |ring| ring.epoch),
            serving: status.serving,
            store_error: Some(status.store_error).filter(|error| !error.is_empty()),
            hits: status.hits,
            misses: status.misses,
            lag: Duration::from_micros(status.lag_micros),
            cached_keys: status.cached_keys,
            memory_bytes: status.memory_bytes,
            max_memory_bytes: status.max_memory_bytes,
        }
    }
}

pub(crate) async fn collect(cluster: &Cluster, timeout: Duration) -> Result<ClusterStatus> {
    let seeds = cluster.dialer.seeds.iter().map(|seed| dial(cluster, seed, timeout).boxed());
    let seed = select_ok(seeds).await?.0;
    let members = Members::from_wire(seed.status.members.clone().unwrap_or_default());
    let mut asked = members.members.clone();
    asked.retain(|member| cluster.settings.discovery || member.slot == seed.status.slot);
    if asked.iter().all(|member| member.slot != seed.status.slot) {
        asked.push(Member {
            slot: seed.status.slot,
            address: seed.address.to_string(),
            machine: None,
        });
    }
    let answers =
        join_all(asked.iter().map(|member| ask(cluster, &seed.status, member, timeout))).await;
    Ok(ClusterStatus { members, nodes: asked.into_iter().zip(answers).collect() })
}

async fn ask(
    cluster: &Cluster,
    seed: &v1::StatusResponse,
    member: &Member,
    timeout: Duration,
) -> Result<NodeStatus> {
    // Behind a port-forward, the seed's own address as a member is out of reach.
    if member.slot == seed.slot {
        return Ok(NodeStatus::from_wire(seed.clone()));
    }
    let status = dial(cluster, &Address::parse(&member.address)?.0, timeout).await?.status;
    let cluster_id =
        |status: &v1::StatusResponse| status.members.as_ref().map(|ring| ring.cluster_id.clone());
    if status.slot != member.slot || cluster_id(&status) != cluster_id(seed) {
        return Err(Error::Unavailable(format!("another node answers at {}", member.address)));
    }
    Ok(NodeStatus::from_wire(status))
}

async fn dial(cluster: &Cluster, address: &Address, timeout: Duration) -> Result<Connection> {
    tokio::time::timeout(timeout, cluster.dialer.dial(address))
        .await
        .map_err(|_| silent_at(address, timeout))?
}
