"""What the worker does with records, whether they come from Kafka or from the embedded service's HTTP routes.

Start at `batch`, which has the commit order. It uses `routing` and `stepping`, which run on the stepping thread and
publish through an `outbox`. Between batches, `silence` publishes stale forecasts for meters whose readings are overdue.
A `session` runs both within a `faust_app`. `interfaces` says what they need from Kafka, or from its embedded stand-in.
"""
