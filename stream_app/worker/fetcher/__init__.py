"""The service's weather fetcher, which is one more producer of weather issues. No reading ever waits for it.

`fetcher` has the one worker with the lease run two jobs: `forecasts`, on a schedule, and `backfill`, for the past that
meters lack. Both ask a `source`, which is a server with its places, its limits and its pauses after a failure.
"""
