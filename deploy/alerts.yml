# Example Prometheus rules for the gateway's /metrics, scraped as the job "rackmsr".
# docs/monitoring.md has the scrape configuration. Set the durations to suit your repair delay.
groups:
  - name: rackmsr-data
    rules:
      - alert: RackmsrDataUnreadable
        expr: rackmsr_lost_segments > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} segments have fewer than k shards in reach"
          action: Bring nodes back. `rackmsr repair` names the keys.
      - alert: RackmsrCatalogNotReady
        expr: rackmsr_catalog_ready == 0 unless on (instance) rackmsr_condition{severity="page"}
        for: 5m
        labels: {severity: page}
        annotations:
          summary: The catalog is new, and still waits for the nodes
          action: "`rackmsr status` shows which are down."
      - alert: RackmsrDegraded
        expr: rackmsr_degraded_segments > 0 or rackmsr_missing_copies > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} segments or records lack a shard or a copy, and some have for an hour"
          action: "`rackmsr status` says what repairs wait for."
      - alert: RackmsrRepairStalled
        expr: >
          rackmsr_queued_segments > 0 unless on (instance)
          sum by (instance) (increase(rackmsr_traffic_payload_bytes_total{operation="repair"}[15m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} segments are queued, and no repair moves any bytes"
          action: "`rackmsr status` says what repairs wait for."

  # Whatever `rackmsr status` has a note on. Each condition brings its own severity.
  - name: rackmsr-conditions
    rules:
      - alert: RackmsrNeedsAttentionNow
        expr: rackmsr_condition{severity="page"}
        for: 1m
        annotations: &condition
          summary: "{{ $labels.kind }} {{ $labels.subject }}"
          action: '`rackmsr status` gives the cause. See "{{ $labels.runbook }}" in the runbook.'
      - alert: RackmsrNeedsAttention
        expr: rackmsr_condition{severity="warning", kind!="node-draining"}
        for: 5m
        annotations: *condition

  - name: rackmsr-members
    rules:
      - alert: RackmsrGatewayDown
        expr: up{job="rackmsr"} == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped, so no other rule here can fire"
      - alert: RackmsrNoCoordinator
        expr: rackmsr_gateway_coordinator_up == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: No coordinator answers the gateway
      - alert: RackmsrCoordinatorDown
        expr: rackmsr_coordinator_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.coordinator }} is down, and another serves in its place"
      - alert: RackmsrRackDown
        expr: max by (instance, rack) (rackmsr_node_up) == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "Every node of {{ $labels.rack }} is down"
      - alert: RackmsrNodeDown
        expr: rackmsr_node_up == 0 and on (instance, rack) max by (instance, rack) (rackmsr_node_up) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down"
      - alert: RackmsrRelayerDown
        expr: rackmsr_relayer_up == 0 and on (instance, rack) max by (instance, rack) (rackmsr_node_up) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The relayer of {{ $labels.rack }} is down, so that rack cannot take part in repairs"
      - alert: RackmsrSomeRelayersDown
        expr: rackmsr_relayers_down > 0 and rackmsr_relayer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some relayers of {{ $labels.rack }} are down, so its repairs are slower"
      - alert: RackmsrDiskNearlyFull
        expr: rackmsr_node_free_bytes / rackmsr_node_capacity_bytes < 0.1 and rackmsr_node_up == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has {{ $value | humanizePercentage }} of its space left"
          action: "`rackmsr node add {{ $labels.rack }}`, or delete objects."

  - name: rackmsr-requests
    rules:
      - alert: RackmsrS3Errors
        # Clients probe for features, so 501 is no fault.
        expr: >
          sum by (instance) (rate(rackmsr_s3_requests_total{status=~"5..", status!="501"}[5m]))
          / sum by (instance) (rate(rackmsr_s3_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of S3 requests fail on the server's side"
      - alert: RackmsrSlowLookups
        # Puts and gets last as long as their objects are large, so only these say that something is slow.
        expr: >
          histogram_quantile(0.99,
            sum by (instance, le) (rate(rackmsr_request_seconds_bucket{method=~"Stat|List"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One catalog lookup in a hundred takes over {{ $value | humanizeDuration }}"
