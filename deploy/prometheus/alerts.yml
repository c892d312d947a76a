# For one deployment, scraped as the job `loadstream`. docs/monitoring.md lists the rules.
groups:
  - name: loadstream-service
    rules:
      - alert: LoadstreamDown
        expr: absent(up{job="loadstream"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker can be scraped, so forecasts may have stopped.
          action: Read the workers' logs and start them. If they are running, check Prometheus's read token.

      - alert: LoadstreamWorkerDown
        expr: up{job="loadstream"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} cannot be scraped.
          action: Read its log and start it. The others take its meters meanwhile.

      - alert: LoadstreamStalled
        expr: loadstream_stalled_seconds > 300
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Worker {{ $labels.instance }} has made no progress for five minutes.
          action: Its /healthz names the cause. Bring back Kafka or Redis, or else restart it.

      - alert: LoadstreamStoreAway
        expr: >-
          (up{job="loadstream"} == 1 unless on (instance) loadstream_meters)
          or on (instance) loadstream_store_writable == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Redis does not answer worker {{ $labels.instance }}, or refuses its writes.
          action: Bring Redis back; the worker's log has the cause. Readings wait in Kafka until then.

      - alert: LoadstreamLate
        expr: histogram_quantile(0.5, sum by (le) (rate(loadstream_delay_seconds_bucket[5m]))) > 600
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Most batches of readings wait over ten minutes for their forecasts.
          action: Add workers, up to the number of partitions. See docs/performance.md#sizing

      - alert: LoadstreamRebuilding
        expr: loadstream_rebuilding == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} is rebuilding lost states, and its meters' readings wait.
          action: Let it finish, and find why Redis lost them. See docs/recovery.md#what-a-rebuild-does

      - alert: LoadstreamNoSnapshots
        expr: loadstream_snapshots_failing == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} cannot take snapshots, so a rebuild would go further back.
          action: Its log has the cause. Keep the readings until that is cured. See docs/recovery.md#when-snapshots-are-taken

      - alert: LoadstreamFollowerFailing
        expr: loadstream_follower_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} cannot keep up the {{ $labels.follower }}. Meters' forecasts go on.
          action: Its log has the cause. It catches up if that is cured within the topics' retention. See docs/architecture.md#journals

  - name: loadstream-input
    rules:
      # A longer window would be empty of readings just after Prometheus starts.
      - alert: LoadstreamNoReadings
        expr: sum(increase(loadstream_readings_total[5m])) == 0 and max(loadstream_meters) > 0
        for: 65m
        labels: {severity: critical}
        annotations:
          summary: No reading has been applied for over an hour.
          action: Check the producers, and that they write to this deployment's readings topic.

      - alert: LoadstreamRejections
        expr: >-
          sum by (input) (increase(loadstream_rejections_total[1h]))
          > on () group_left () 0.01 * sum(increase(loadstream_readings_total[1h]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Rejections of {{ $labels.input }} are over 1% of the last hour's readings.
          action: The rejected topic has the reasons. Correct the producer. See docs/api.md#rejections

      - alert: LoadstreamWeatherOverdue
        expr: max(loadstream_weather_overdue_seconds) > 7200
        labels: {severity: warning}
        annotations:
          summary: Weather is not being fetched, so meters go by an ageing weather forecast or by none.
          action: The fetching worker's log has the cause. See docs/fetching.md#failures

      - alert: LoadstreamMetersStale
        expr: max(loadstream_meters_by_status{status="stale"}) > 0.1 * max(loadstream_meters)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of the meters are forecast without their last hour.
          action: GET /meters?status=stale lists them. Check their feeds. See docs/readings.md#silent-meters

      # A fleet that is too large to be counted by status still raises alerts.
      - alert: LoadstreamMetersFellSilent
        expr: >-
          sum(increase(loadstream_alerts_total{kind="silent-meter"}[1h])) > 0.1 * max(loadstream_meters)
          unless on () loadstream_meters_by_status
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of the meters fell silent in the last hour.
          action: The alerts topic names them. Check their feeds. See docs/readings.md#silent-meters

  - name: loadstream-forecasts
    rules:
      - alert: LoadstreamFallback
        expr: max(loadstream_meters_by_status{status="fallback"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some meters' models have failed, and they get the seasonal naive forecast.
          action: GET /meters?status=fallback lists them. Check their recent loads, and allow a wider margin.

      - alert: LoadstreamMeterFailure
        expr: sum(increase(loadstream_alerts_total{kind="meter-failure"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A meter raised an error, or its stored state is damaged.
          action: GET /alerts names it, and the worker's log has the cause. See docs/operations.md#failures

      - alert: LoadstreamHistoryLost
        expr: sum(increase(loadstream_alerts_total{kind="history-lost"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Meters were rebuilt from a topic that may no longer hold all of their past.
          action: The alerts topic names them. Import a backup. See docs/state.md#backup-and-restore

      - alert: LoadstreamOverCapacity
        expr: sum(increase(loadstream_alerts_total{kind=~"over-capacity|overload"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A load or a forecast is above its meter's capacity.
          action: GET /alerts names the meter and the hour. Tell whoever schedules its supply.

      # Fewer hours than this would miss by chance.
      - alert: LoadstreamIntervalsTooNarrow
        expr: >-
          sum(increase(loadstream_covered_hours_total{status="ok"}[1d]))
          / (sum(increase(loadstream_scored_hours_total{status="ok"}[1d])) >= 200) < 0.75
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The 90% intervals held under 75% of the last day's loads.
          action: Allow a wider margin. Check the weather feed, the holidays, and GET /meters?sort=error
