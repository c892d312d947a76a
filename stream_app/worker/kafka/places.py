"""A place in the output topics, written so that any worker can go on from it."""

import re
from collections.abc import Iterable, Mapping

from confluent_kafka import Message
from xxhash import xxh3_64_hexdigest

from stream_app.messages.events import GapError
from stream_app.worker.kafka.topics import TopicLayout

# A place comes back as a header, and servers and proxies refuse one of about 8 KiB.
LONGEST_PLACE = 6000

_OFFSET = re.compile(r"[0-9a-f]{1,15}")


class Places:
    """The next offset of every partition, after a checksum that tells recreated or grown topics from these."""

    def __init__(self, layouts: Mapping[str, TopicLayout]) -> None:
        self.partitions = [(topic, number) for topic, layout in layouts.items() for number in range(layout.partitions)]
        self._slots = {partition: slot for slot, partition in enumerate(self.partitions)}
        self._edition = xxh3_64_hexdigest(repr(list(layouts.values())).encode())[:8]

    def slot_of(self, message: Message) -> int:
        return self._slots[str(message.topic()), message.partition() or 0]

    def write(self, offsets: Iterable[int]) -> str:
        place = f"{self._edition}-{'.'.join(map('{:x}'.format, offsets))}"
        return place if len(place) <= LONGEST_PLACE else self._edition

    def read(self, place: str) -> list[int]:
        if place == self._edition:
            raise GapError("the topics have too many partitions for a stream to be resumed")
        edition, _, rest = place.partition("-")
        offsets = rest.split(".")
        if edition != self._edition or len(offsets) != len(self.partitions) or not all(map(_OFFSET.fullmatch, offsets)):
            raise GapError("that id is not from these topics")
        return [int(offset, 16) for offset in offsets]
