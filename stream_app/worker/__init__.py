"""The Faust agent and everything that talks to Kafka or Redis."""
