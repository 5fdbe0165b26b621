# For `promtool test rules`.
rule_files: [../../deploy/alerts.yml]
tests:
  - name: a dead rack pages once, and a dead node elsewhere warns
    interval: 1m
    input_series:
      - {series: 'rackmsr_node_up{instance="g", rack="rack0", node="a"}', values: 0x10}
      - {series: 'rackmsr_node_up{instance="g", rack="rack0", node="b"}', values: 0x10}
      - {series: 'rackmsr_relayer_up{instance="g", rack="rack0"}', values: 0x10}
      - {series: 'rackmsr_node_up{instance="g", rack="rack1", node="c"}', values: 0x10}
      - {series: 'rackmsr_node_up{instance="g", rack="rack1", node="d"}', values: 1x10}
    promql_expr_test:
      - expr: count by (alertname, rack) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="RackmsrRackDown", rack="rack0"}', value: 1}
          - {labels: '{alertname="RackmsrNodeDown", rack="rack1"}', value: 1}

  - name: a queue is stalled only if no repair moves bytes
    interval: 1m
    input_series:
      - {series: 'rackmsr_queued_segments{instance="busy"}', values: 5x40}
      - {series: 'rackmsr_traffic_payload_bytes_total{instance="busy", operation="repair"}', values: 0+9x40}
      - {series: 'rackmsr_queued_segments{instance="stuck"}', values: 5x40}
      - {series: 'rackmsr_traffic_payload_bytes_total{instance="stuck", operation="get"}', values: 0+9x40}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="RackmsrRepairStalled", instance="stuck"}', value: 1}

  - name: NotImplemented is not a server error
    interval: 1m
    input_series:
      - {series: 'rackmsr_s3_requests_total{instance="probed", status="501"}', values: 0+9x20}
      - {series: 'rackmsr_s3_requests_total{instance="failing", status="503"}', values: 0+9x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RackmsrS3Errors", instance="failing"}', value: 1}

  - name: each condition fires under its own kind and severity, unless it passes
    interval: 1m
    input_series:
      - {series: 'rackmsr_condition{kind="catalog-full", severity="page"}', values: 1x20}
      - {series: 'rackmsr_condition{kind="certificate-ending", severity="warning"}', values: 1x20}
      - {series: 'rackmsr_condition{kind="disk-slow", severity="warning"}', values: _x18 1 1}
    promql_expr_test:
      - expr: count by (kind, severity) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{kind="catalog-full", severity="page"}', value: 1}
          - {labels: '{kind="certificate-ending", severity="warning"}', value: 1}
