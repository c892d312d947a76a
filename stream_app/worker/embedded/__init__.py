"""What stands in for Kafka and Redis when the service runs by itself."""
