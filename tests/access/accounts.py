"""Credentials of the servers that these tests start."""

USER = "forecaster"
KAFKA_PASSWORD = "kafka p@ss/word,=1"
REDIS_PASSWORD = "redis p@ss/word#2"
SENTINEL_PASSWORD = "sentinel-p@ss/word3"
READ_TOKEN = "read-0123456789abcdef"
WRITE_TOKEN = "write-0123456789abcdef"
WRONG = "not-the-right-secret"
