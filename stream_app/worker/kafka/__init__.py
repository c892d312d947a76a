"""Where records come from and messages go with Kafka, and how lost states are rebuilt from its topics."""
