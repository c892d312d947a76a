"""The topic `PREFIX.layout`: the few small facts about the other topics that have to outlast the store.

Each record is a JSON object. It gives the `Partitioning` of a readings topic, or is one of the `LayoutNotes`.
"""

import contextlib
import time
from typing import Any, NamedTuple

import msgspec
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.direct import CheckTopics, Reader, Record, Writer
from stream_app.worker.kafka.topics import CREATE_SECONDS, TopicLayout, Topics, describe_topic, ensure_topics


class Partitioning(NamedTuple):
    """How many partitions the meters are spread over: as many as the readings topic had when a worker first saw it.

    A meter that moved would have its readings in two partitions, with no order between them for a backlog or a rebuild
    to follow.
    """

    key_partitions: int
    # Whether there was an earlier readings topic, which meters may have learned from.
    was_recreated: bool


class _LayoutRecord(msgspec.Struct):
    schema: int
    topic_id: str
    key_partitions: int = msgspec.field(name="homes")


def agree_on_partitioning(service: ServiceSettings, readings: TopicLayout) -> Partitioning:
    """Read the count, writing it first if there is none. Of workers that write at once, the first decides."""
    topic, deadline = Topics(service.prefix).layout, time.monotonic() + CREATE_SECONDS
    own = {"group.id": topic, "enable.auto.commit": False, "enable.partition.eof": True, "fetch.wait.max.ms": 20}
    own["auto.offset.reset"] = "earliest"
    was_recreated, has_written = False, False
    with contextlib.closing(Consumer(client_config(service) | own)) as consumer:
        # Looking up the beginning takes half a second, so that is left for a topic which has lost its first record.
        consumer.assign([TopicPartition(topic, 0, 0)])
        while time.monotonic() < deadline:
            message: Any = consumer.poll(0.1)
            if message is None:
                continue
            if not message.error():
                with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                    layout = msgspec.json.decode(message.value() or b"", type=_LayoutRecord)
                    if layout.topic_id == readings.id and 0 < layout.key_partitions <= readings.partitions:
                        return Partitioning(layout.key_partitions, was_recreated)
                    was_recreated = True
            elif message.error().code() == KafkaError._PARTITION_EOF and not has_written:
                producer = Producer(client_config(service) | {"linger.ms": 0})
                layout = _LayoutRecord(1, readings.id, readings.partitions)
                producer.produce(topic, msgspec.json.encode(layout), partition=0)
                producer.flush(CREATE_SECONDS)
                has_written = True
    raise LoadstreamError(f"cannot read and write topic {topic}; check Kafka, and the worker's rights to that topic")


def count_key_partitions(service: ServiceSettings) -> int:
    """For a sender, which may come before any worker, and so creates the topics that are missing."""
    ensure_topics(service)
    readings = describe_topic(AdminClient(client_config(service)), Topics(service.prefix).readings)
    return agree_on_partitioning(service, readings).key_partitions


class _Note(msgspec.Struct, tag_field="note"):
    """About one partition of the readings topic with this id. A later note of the same kind replaces it."""

    topic_id: str
    partition: int
    offsets: list[int]


class _Truncated(_Note, tag="truncated"):
    """The offsets are those of `Truncations`."""


class _WeatherNeeded(_Note, tag="weather-needed"):
    """The offsets are those of the weather topic from which a rebuild of the partition needs it."""

    weather_topic_id: str


_note = msgspec.json.Decoder(_Truncated | _WeatherNeeded)


class LayoutNotes:
    """What a rebuild has to know before it reads anything else. A partition adds one with each sweep."""

    def __init__(
        self,
        service: ServiceSettings,
        readings_id: str,
        key_partitions: int,
        weather: TopicLayout,
        check_topics: CheckTopics,
    ) -> None:
        self._service, self._topic, self._check_topics = service, Topics(service.prefix).layout, check_topics
        self._readings_id, self._key_partitions, self._weather = readings_id, key_partitions, weather

    async def truncations(self) -> dict[int, list[int]]:
        """By partition, as `Truncations` holds them."""
        return {note.partition: note.offsets for note in await self._read() if isinstance(note, _Truncated)}

    async def note_truncations(self, partition: int, offsets: list[int]) -> None:
        await self._write(_Truncated(self._readings_id, partition, offsets))

    async def weather_offsets(self) -> list[int]:
        """The offsets from which the weather topic holds all that any partition's rebuild needs."""
        topic_id, partitions = self._weather
        needs = [
            (note.offsets + [0] * partitions)[:partitions]
            for note in await self._read()
            if isinstance(note, _WeatherNeeded) and note.weather_topic_id == topic_id
        ]
        if len(needs) < self._key_partitions:
            return [0] * partitions
        return [min(offsets) for offsets in zip(*needs, strict=True)]

    async def note_weather_offsets(self, partition: int, offsets: list[int]) -> None:
        await self._write(_WeatherNeeded(self._readings_id, partition, offsets, self._weather.id))

    async def _read(self) -> list[_Note]:
        notes: dict[tuple[type[_Note], int], _Note] = {}
        async with Reader(self._service, self._topic, self._check_topics) as reader:
            async for message in reader.messages(await reader.held([0])):
                with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                    note = _note.decode(message.value() or b"")
                    if note.topic_id == self._readings_id:
                        notes[type(note), note.partition] = note
        return list(notes.values())

    async def _write(self, note: _Note) -> None:
        await Writer(self._service, self._topic).write(0, [Record(None, msgspec.json.encode(note))])
