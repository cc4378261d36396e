# For `promtool test rules`: routine events fire nothing, and a fault that comes and goes is one alert.
rule_files:
  - ../../../../charts/causalmesh/alerts/cache.yaml
  - ../../../../charts/causalmesh/alerts/operator.yaml
evaluation_interval: 1m
tests:
  - name: a ten-minute rollout, with one node always scraped before the other
    interval: 1m
    input_series:
      - series: 'causalmesh_operator_leader{namespace="system", app_kubernetes_io_instance="main", pod="a"}'
        values: 1x60
      - series: 'causalmesh_ring_epoch{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0"}'
        values: 1+2x10 21x50
      - series: 'causalmesh_ring_epoch{namespace="shop", causalmesh_io_cluster="demo", pod="demo-1"}'
        values: 1 1+2x10 21x48
      - series: 'up{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0", app_kubernetes_io_name="causalmesh", app_kubernetes_io_component="cache"}'
        values: 1x3 0 0 1x54
      - series: 'process_start_time_seconds{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0", app_kubernetes_io_name="causalmesh", app_kubernetes_io_component="cache"}'
        values: 0x3 stale _ 300x54
      - series: 'causalmesh_ring_link_up{namespace="shop", causalmesh_io_cluster="demo", pod="demo-1", link="successor"}'
        values: 1x3 0 1x55
      - series: 'causalmesh_operator_cluster_condition{namespace="system", pod="a", resource_namespace="shop", resource="demo", condition="Ready"}'
        values: 1 0x10 1x48
      - series: 'causalmesh_operator_ring_changes_total{namespace="system", app_kubernetes_io_instance="main", pod="a", change="stopping"}'
        values: 0+1x10 10x50
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 60m
        exp_samples: []

  - name: a one-minute failover of the store, under load
    interval: 1m
    input_series:
      - series: 'causalmesh_operator_leader{namespace="system", app_kubernetes_io_instance="main", pod="a"}'
        values: 1x60
      - series: 'causalmesh_store_up{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0"}'
        values: 1x10 0 1x48
      - series: 'causalmesh_requests_total{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0", outcome="ok"}'
        values: 0+6000x10 60000+6000x49
      - series: 'causalmesh_requests_total{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0", outcome="failed"}'
        values: 0x10 6000x49
      - series: 'causalmesh_store_errors_total{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0", operation="append"}'
        values: 0x10 600x49
      - series: 'causalmesh_store_duration_seconds_count{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0", operation="append"}'
        values: 0+600x60
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 60m
        exp_samples: []

  - name: a node and the leading operator crash and are replaced
    interval: 1m
    input_series:
      - series: 'causalmesh_operator_leader{namespace="system", app_kubernetes_io_instance="main", pod="a"}'
        values: 1x10 stale
      - series: 'causalmesh_operator_leader{namespace="system", app_kubernetes_io_instance="main", pod="b"}'
        values: 0x11 1x48
      - series: 'causalmesh_operator_ring_changes_total{namespace="system", app_kubernetes_io_instance="main", pod="b", change="silent"}'
        values: 0x11 1x48
      - series: 'causalmesh_operator_reconciles_total{namespace="system", app_kubernetes_io_instance="main", pod="b", outcome="error"}'
        values: 0x11 3x48
      - series: 'causalmesh_ring_link_up{namespace="shop", causalmesh_io_cluster="demo", pod="demo-1", link="successor"}'
        values: 1x10 0 1x48
      - series: 'causalmesh_cold_starts_total{namespace="shop", causalmesh_io_cluster="demo", pod="demo-1"}'
        values: 0x10 1x49
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 60m
        exp_samples: []

  - name: a store that comes back for a moment leaves the alert firing from minute 4 to 20
    interval: 1m
    input_series:
      - series: 'causalmesh_operator_leader{namespace="system", app_kubernetes_io_instance="main", pod="a"}'
        values: 1x60
      - series: 'causalmesh_store_up{namespace="shop", causalmesh_io_cluster="demo", pod="demo-0"}'
        values: 1 0x5 1 1 0 1 0 0 1 1 0x5
    promql_expr_test:
      - expr: sum(count_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples: [{labels: "{}", value: 17}]
