"""What goes over the topics and routes, and how input is decoded.

In come `readings` and `weather`, with their `inputs` and within the `limits`. `decoding` tells a readings message's
format, and leaves it to `own_json`, or else to `line_protocol`, `telegraf` and `dialect`. Out go `outgoing`, `events`
and `fleet`, and `schemas` describes them.
"""
