"""A meter's home partition, whose order is the order of its readings."""

import functools
import struct


def home_partition(meter: str, partitions: int) -> int:
    """The partition that Kafka's Java client picks for this key."""
    return (_murmur2(meter) & 0x7FFFFFFF) % partitions


@functools.lru_cache(maxsize=2**17)
def _murmur2(key: str) -> int:
    """Austin Appleby's 32-bit MurmurHash2 of the key in UTF-8, with Kafka's seed."""
    data = key.encode()
    multiplier, mask = 0x5BD1E995, 0xFFFFFFFF
    whole = len(data) - len(data) % 4
    digest = 0x9747B28C ^ len(data)
    for (word,) in struct.iter_unpack("<I", data[:whole]):
        word = word * multiplier & mask
        digest = (digest * multiplier ^ (word ^ word >> 24) * multiplier) & mask
    if data[whole:]:
        digest = (digest ^ int.from_bytes(data[whole:], "little")) * multiplier & mask
    digest = (digest ^ digest >> 13) * multiplier & mask
    return digest ^ digest >> 15
