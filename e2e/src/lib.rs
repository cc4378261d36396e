//! Tests of CausalMesh as real processes and on real Kubernetes.
