//! The CausalMesh cache node.
