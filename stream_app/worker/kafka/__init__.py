"""Everything that talks to Kafka.

For each session, `gateway` makes a `transport`, which is the agent's consumer and producer. That uses `faust_consumer`
to consume, `producer` to publish, `offsets` to tell the group's lag, and `weather` to copy the weather topic into
Redis. `sender` and `subscriber` write to the input topics and read the output topics. `recovery` lists the modules that
take snapshots and put right what Redis or Kafka has lost; they read and write through `direct`.

`topics` names and creates the topics, and `topic_settings` checks those that exist. `layout` and `snapshot_topic` have
the formats of the two that only workers use. `access` signs in, `threaded_consumer` keeps a client's blocking
calls off the event loop, and `leaders` sees through a broker that only thinks it leads.
"""
