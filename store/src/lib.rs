//! The durable stores behind CausalMesh.
