# Uses every feature of the file. lines.txt is sent through it, and must give page.txt.
defaults:
  observer_type: summary
  match_type: glob
  glob_disable_ordering: true
  ttl: 1h
  summary_options:
    quantiles:
      - { quantile: 0.5, error: 0.05 }
      - { quantile: 0.95, error: 0.005 }
    max_age: 20m
    age_buckets: 4
    buf_cap: 1000
  histogram_options:
    buckets: [.01, .1, 1]
    native_histogram_bucket_factor: 1.1
    native_histogram_max_buckets: 100

mappings:
  # A regex loses to every glob, though it comes first.
  - match: '^shop\.(?P<area>[\w-]+)\.(\d+)xx'
    match_type: regex
    name: shop_responses_total
    labels: { area: "${area}", class: "${2}00", sent_as: $0 }

  - match: shop.*.*
    match_metric_type: counter
    name: shop_${2}_total
    help: "Things that happened in a shop's area.\nOne line has a \\ in it."
    labels: { area: $1, team: web }

  # With glob_disable_ordering, this literal segment beats the rule above.
  - match: shop.till.*
    match_metric_type: counter
    name: till_events_total
    honor_labels: true
    labels: { event: $1, team: payments }

  - match: shop.*.*
    match_metric_type: gauge
    name: shop_${2}_bytes
    scale: 1024
    ttl: 2h30m
    labels: { area: $1 }

  # The second capture is discarded, so several names add to one series.
  - match: request.*.*.time
    match_metric_type: observer
    name: request_seconds
    observer_type: histogram
    labels: { route: $1 }

  - match: drift
    name: clock_drift
    observer_type: histogram
    histogram_options:
      buckets: [-1, 0, 1]
      native_histogram_bucket_factor: 2
      native_histogram_max_buckets: 4

  - match: query.*
    name: query_seconds
    labels: { table: $1 }
    summary_options:
      quantiles: [{ quantile: 0.25, error: 0.01 }, { quantile: 1, error: 0 }]
      max_age: 1h
      age_buckets: 2

  # The old spellings.
  - match: old.upload
    match_metric_type: timer
    name: upload_size
    timer_type: histogram
    buckets: [1000, 1e6]
    histogram_options: { native_histogram_bucket_factor: 1 }
  - match: old.wait
    name: wait_seconds
    timer_type: summary
    quantiles: [{ quantile: 0.75, error: 0.01 }]

  - match: debug
    match_type: regex
    name: dropped
    action: drop
  - match: kept.debug
    name: kept_total
    action: map
