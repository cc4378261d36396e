# Five cache pods in front of a store of your own, with TLS for clients. It needs the Secrets
# shop-store (url, ca.crt) and shop-tls (tls.crt, tls.key, ca.crt).
apiVersion: causalmesh.io/v1alpha1
kind: CausalMeshCluster
metadata:
  name: shop
spec:
  replicas: 5
  resources:
    requests: {cpu: 1, memory: 2Gi}
    limits: {memory: 2Gi}
  cache:
    warmUp: true
    snapshotRetention: 10s
  store:
    urlSecret: {name: shop-store, key: url}
    caSecret: {name: shop-store, key: ca.crt}
  tls:
    secretName: shop-tls
  networkPolicy:
    enabled: true
    clients:
      - podSelector: {matchLabels: {app: storefront}}
  podTemplate:
    metadata:
      labels: {team: checkout}
    spec:
      tolerations:
        - {key: dedicated, value: cache, effect: NoSchedule}
