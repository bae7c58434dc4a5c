# Prometheus rules for the figures at /metrics. They expect a scrape job named sketchd.
groups:
  - name: sketchd
    rules:
      - alert: SketchdDown
        expr: up{job="sketchd"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: sketchd does not answer"
      - alert: SketchdNotWriting
        expr: sketchd_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: data is not reaching the disk or the bucket; /healthz says why"
      - alert: SketchdLosingWindows
        expr: increase(sketchd_windows_dropped_total[10m]) > 0
        for: 0m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: windows were dropped before they were stored"
      - alert: SketchdDamaged
        expr: sketchd_damaged_reads_total > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: damaged data was met; run sketchd check"
      - alert: SketchdDiskFilling
        expr: predict_linear(sketchd_disk_free_bytes[6h], 86400) < 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: the disk will be full within a day"
      - alert: SketchdDroppingDatagrams
        expr: rate(sketchd_kernel_drops_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: the kernel is dropping datagrams; raise net.core.rmem_max"
      - alert: SketchdNearSeriesLimit
        expr: sketchd_open_series / sketchd_max_open_series > 0.8
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: open series are near their limit"
      - alert: SketchdRefusingSeries
        expr: rate(sketchd_lines_over_limit_total[5m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: new series are refused; /api/v1/status names their prefix"
      - alert: SketchdBadLines
        expr: rate(sketchd_lines_rejected_total[10m]) / rate(sketchd_lines_received_total[10m]) > 0.01
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: over 1% of lines are rejected; /api/v1/status shows the latest"
      - alert: SketchdGraphiteUnreachable
        expr: rate(sketchd_graphite_failures_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: flushes are not reaching Graphite"
      - alert: SketchdBackendsLosingData
        expr: >-
          increase(sketchd_graphite_chunks_dropped_total[10m]) > 0
          or increase(sketchd_backend_batches_dropped_total[10m]) > 0
          or increase(sketchd_repeater_packets_dropped_total[10m]) > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: data for Graphite or a repeater was dropped; the log says why"
      - alert: SketchdQueriesFailing
        expr: rate(sketchd_queries_failed_total[5m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: queries cannot read the store, or meet a bug"
      - alert: SketchdAgentLagging
        expr: sketchd_agent_max_lag_seconds > 300
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: an agent's data is over five minutes behind; /api/v1/status names it"
      - alert: SketchdAgentClockWrong
        expr: sketchd_agent_max_skew_seconds > 5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: an agent's clock is wrong; /api/v1/status names it"
      - alert: SketchdAgentLosingBatches
        expr: increase(sketchd_spool_dropped_total[10m]) + increase(sketchd_spool_set_aside_total[10m]) > 0
        for: 0m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: batches were dropped or set aside; the log says why"
