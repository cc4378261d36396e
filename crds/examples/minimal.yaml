# Three cache pods, and a Redis that the operator runs on a volume.
apiVersion: causalmesh.io/v1alpha1
kind: CausalMeshCluster
metadata:
  name: demo
spec:
  replicas: 3
