//! The CausalMesh cache node.

mod options;

pub use options::{LogFormat, Options};
