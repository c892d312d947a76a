"""What the worker does with records, whether they come from Kafka or from the embedded service's HTTP routes.

Start at `batch`, which has the commit order for the batches from `gathering`. It uses `routing` and `stepping` (with
`meter_run` and `opening`), which run on the stepping thread and publish through an `outbox`. Between batches,
`background` works through the `long_jobs`, and `silence` publishes forecasts for meters whose readings are overdue.
A `session` runs them all within a `faust_app`. `interfaces` says what they need from Kafka, or from its
embedded stand-in.
"""
