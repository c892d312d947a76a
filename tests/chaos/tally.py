"""A count and a running checksum of the readings that a meter has had.

Most readings change nothing when they are applied again, so forecasts alone would hide that.
"""

import zlib

import msgspec

PART = "tally"
EMPTY = (0, 0)


def added(tally, reading):
    count, checksum = tally
    return count + 1, zlib.crc32(msgspec.msgpack.encode(reading), checksum)


def of(parts):
    return tuple(msgspec.msgpack.decode(parts[PART])) if PART in parts else EMPTY
