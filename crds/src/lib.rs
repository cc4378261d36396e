//! The CausalMeshCluster resource.
