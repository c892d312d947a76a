"""What `loadstream meters` does to stored meters, from outside the service.

`meters` reads and changes them, `summary` describes one, and `exports` has the file that they are backed up to.
`purging` deletes the readings that an erased meter has left on Kafka.
"""
