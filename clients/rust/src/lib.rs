//! The Rust client of CausalMesh.
