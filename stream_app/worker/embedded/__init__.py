"""What stands in for Kafka and Redis when the service runs by itself.

`transport` hands posted readings to the agent, `recent_events` keeps what it publishes, and `valkey` runs the store.
"""
