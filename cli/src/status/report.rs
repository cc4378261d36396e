//! What `status` prints. The JSON form is also how one release asks another inside a pod.

use std::{fmt, time::Duration};

use bytesize::ByteSize;
use causalmesh_client::{ClusterStatus, Member, NodeStatus};
use serde::{Deserialize, Serialize};

use crate::output;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub cluster_id: String,
    pub epoch: u64,
    /// In ring order.
    pub nodes: Vec<Node>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Node {
    pub slot: u32,
    pub address: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub machine: Option<String>,
    #[serde(flatten)]
    pub health: Health,
}

#[derive(Serialize, Deserialize)]
pub struct Health {
    state: State,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(flatten)]
    figures: Option<Figures>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum State {
    Serving,
    NotInRing,
    StoreUnavailable,
    NotServing,
    Unreachable,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Figures {
    version: String,
    epoch: u64,
    lag_micros: u64,
    hits: u64,
    misses: u64,
    hit_ratio: Option<f64>,
    cached_keys: u64,
    memory_bytes: u64,
    max_memory_bytes: u64,
}

impl Health {
    pub fn unreachable(error: String) -> Self {
        Self { state: State::Unreachable, error: Some(error), figures: None }
    }

    fn new(status: NodeStatus, is_listed: bool) -> Self {
        let state = match status {
            NodeStatus { serving: false, .. } => State::NotServing,
            NodeStatus { store_error: Some(_), .. } => State::StoreUnavailable,
            _ if !is_listed => State::NotInRing,
            _ => State::Serving,
        };
        let figures = Figures {
            version: status.version,
            epoch: status.epoch,
            lag_micros: status.lag.as_micros() as u64,
            hits: status.hits,
            misses: status.misses,
            hit_ratio: output::ratio(status.hits, status.misses),
            cached_keys: status.cached_keys,
            memory_bytes: status.memory_bytes,
            max_memory_bytes: status.max_memory_bytes,
        };
        Self { state, error: status.store_error, figures: Some(figures) }
    }
}

impl From<ClusterStatus> for Report {
    fn from(ClusterStatus { members: ring, nodes, .. }: ClusterStatus) -> Self {
        let node = |(member, status): (Member, causalmesh_client::Result<NodeStatus>)| Node {
            health: match status {
                Ok(status) => Health::new(status, ring.members.contains(&member)),
                Err(error) => Health::unreachable(error.to_string()),
            },
            slot: member.slot,
            address: member.address,
            pod: None,
            machine: member.machine,
        };
        Self {
            nodes: nodes.into_iter().map(node).collect(),
            cluster_id: ring.cluster_id,
            epoch: ring.epoch,
        }
    }
}

impl Report {
    pub fn is_well(&self) -> bool {
        !self.nodes.is_empty() && self.nodes.iter().all(|node| node.health.state == State::Serving)
    }
}

impl Node {
    fn row(&self) -> [String; 9] {
        let figure = |show: fn(&Figures) -> String| {
            self.health.figures.as_ref().map_or_else(|| "-".into(), show)
        };
        [
            self.slot.to_string(),
            self.pod.as_ref().unwrap_or(&self.address).clone(),
            format!("{:?}", self.health.state),
            figure(|node| node.epoch.to_string()),
            figure(|node| {
                format!("{:.1} ms", Duration::from_micros(node.lag_micros).as_secs_f64() * 1e3)
            }),
            figure(|node| output::percent(node.hit_ratio, 1)),
            figure(|node| node.cached_keys.to_string()),
            figure(|node| {
                format!("{} of {}", ByteSize(node.memory_bytes), ByteSize(node.max_memory_bytes))
            }),
            figure(|node| node.version.clone()),
        ]
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Cluster {}, epoch {}\n", self.cluster_id, self.epoch)?;
        if self.nodes.is_empty() {
            return f.write_str("The ring has no members.");
        }
        let header =
            ["SLOT", "NODE", "STATE", "EPOCH", "LAG", "HIT RATIO", "KEYS", "MEMORY", "VERSION"];
        f.write_str(&output::table(header, self.nodes.iter().map(Node::row)))?;
        let mut errors = self
            .nodes
            .iter()
            .filter_map(|node| Some((node.slot, node.health.error.as_ref()?)))
            .peekable();
        if errors.peek().is_some() {
            writeln!(f)?;
        }
        errors.try_for_each(|(slot, error)| write!(f, "\nslot {slot}: {error}"))
    }
}
