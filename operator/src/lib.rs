//! The Kubernetes operator of CausalMesh.
