//! Runs CausalMesh as real processes, and loads any deployment with a workload that the history
//! checker judges. Whatever goes wrong in here panics, with its cause.

mod cluster;
mod metrics;
mod node;
mod workload;

pub use cluster::Cluster;
pub use metrics::{Metrics, http_get};
pub use node::{Node, program};
pub use workload::{Driver, Failure, Run, Tally, Workload, each_node};
