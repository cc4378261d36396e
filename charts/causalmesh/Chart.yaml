apiVersion: v2
name: causalmesh
description: The operator of CausalMesh, a causally consistent cache
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [cache, causal-consistency, operator, redis]
