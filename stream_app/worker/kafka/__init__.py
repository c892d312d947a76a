"""Everything that talks to Kafka.

`transport` is the agent's consumer and producer. It uses `producer` to publish, `offsets` to tell the group's lag, and
`weather` to copy the weather topic into Redis. `rebuild` replays the readings when Redis has lost states. `sender` and
`subscriber` write to the input topics and read the output topics. `topics` creates them, and `access` signs in.
"""
