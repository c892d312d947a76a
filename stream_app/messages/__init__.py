"""What goes over the topics and routes, and how input is decoded.

In come `readings` and `weather`, within the `limits`. `decoding` tells a readings message's format, and leaves all but
the plainest JSON to `line_protocol`, `telegraf` and `dialect`. Out go `outgoing`, `events` and `fleet`, and `schemas`
describes them.
"""
