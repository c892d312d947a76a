"""Real Kafka and Valkey servers on loopback, without Docker."""
