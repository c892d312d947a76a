"""Decode a batch, and group its readings by meter.

All of a meter's readings have to pass through one partition, whose order is the order in which they are applied. That
is its key partition. Producers need not get it right: readings that arrive elsewhere are forwarded there.
"""

import enum
from collections.abc import Mapping

import msgspec

from stream_app.config.meter import MeterSettings
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.messages.decoding import decode_readings
from stream_app.messages.dialect import Dialect
from stream_app.messages.readings import Reading, Rejection
from stream_app.worker.agent.journals import Audience, journals_of
from stream_app.worker.agent.outbox import Outbox
from stream_app.worker.records import (
    InputRecord,
    OutputRecord,
    by_meter,
    encode_rejection,
    key_partition,
    pieces,
    reject,
)
from stream_app.worker.store import commands
from stream_app.worker.store.commands import MeterCommand

# What one record holds for one meter.
Content = list[Reading] | MeterCommand
MeterInput = tuple[InputRecord, Content]


class Pace(enum.Enum):
    """What to do with a meter that turns out to need relearning, which takes seconds."""

    # Stop, and leave it as it is stored.
    PROMPT = enum.auto()
    # Relearn.
    UNHURRIED = enum.auto()
    # Go on without, publish the last forecast, and save only that.
    PROVISIONAL = enum.auto()


class MeterBatch(msgspec.Struct):
    """One meter's share of a batch, in the order of the records."""

    meter: str
    partition: int
    settings: MeterSettings
    # In a rebuild the records are replayed. Their forecasts and rejections were published the first time.
    is_replay: bool
    inputs: list[MeterInput] = []
    reading_count: int = 0
    pace: Pace = Pace.PROMPT
    audience: Audience = Audience()

    def add(self, record: InputRecord, content: Content) -> None:
        self.inputs.append((record, content))
        if isinstance(content, list):
            self.reading_count += len(content)

    def count_live_readings(self) -> int:
        """The readings that it holds, unless they are replayed or will be applied again."""
        return 0 if self.is_replay or self.pace is Pace.PROVISIONAL else self.reading_count


def route(batch: list[InputRecord], key_partitions: int, settings: Settings, outbox: Outbox | None) -> list[MeterBatch]:
    """Return what is for this worker's meters, and put rejections and forwards in the outbox. A replay has none."""
    dialect = dialect_of(settings.service, settings.own_inputs)
    meters: dict[str, MeterBatch] = {}
    has_journals = bool(journals_of(settings))
    for record in batch:
        contents, rejections = _decode(record, dialect)
        if outbox:
            outbox.report_progress()
            for rejection in rejections:
                outbox.add(encode_rejection(rejection, record, record.key))
        for meter, content in contents.items():
            if meter in settings.groups and isinstance(content, list):
                _reject_for_group(record, content, outbox)
                continue
            partition = key_partition(meter, key_partitions)
            # A record is forwarded only once, so workers that disagree on the partitions cannot start a loop.
            if record.is_forwarded or partition == record.origin.partition:
                if meter not in meters:
                    meters[meter] = MeterBatch(meter, partition, settings.for_meter(meter), is_replay=outbox is None)
                    if outbox and has_journals:
                        meters[meter].audience = Audience.of(meter, settings)
                meters[meter].add(record, content)
            elif outbox:
                _forward(record, meter.encode(), content, outbox)
    return list(meters.values())


def dialect_of(service: ServiceSettings, own_inputs: tuple[str, ...] = ()) -> Dialect:
    """How the settings say that feeds are to be read."""
    good = frozenset(flag.strip().lower() for flag in (service.good_quality or "").split(",")) - {""}
    fields = service.meter_tag, service.load_field, service.temperature_field, service.quality_field
    return Dialect(*fields, good, own_inputs)


def _decode(record: InputRecord, dialect: Dialect) -> tuple[Mapping[str, Content], list[Rejection]]:
    if not record.is_command:
        readings, rejections = decode_readings(record.value, record.received, dialect)
        return by_meter(readings), rejections
    command = commands.decode(record.value)
    if isinstance(command, Rejection):
        return {}, [command]
    return {command.meter: command}, []


def _reject_for_group(record: InputRecord, readings: list[Reading], outbox: Outbox | None) -> None:
    reason = "that is the name of a group, whose load is the sum of its members'; give the meter an id of its own"
    if outbox:
        for reading in readings:
            outbox.add(encode_rejection(reject(reading, reason), record, reading.meter.encode()))


def _forward(record: InputRecord, key: bytes, content: Content, outbox: Outbox) -> None:
    if isinstance(content, MeterCommand):
        outbox.add(OutputRecord("readings", key, record.value, record.origin, record.received, is_command=True))
        return
    for number, piece in enumerate(pieces(content)):
        if isinstance(piece, Rejection):
            outbox.add(encode_rejection(piece, record, key))
        else:
            outbox.add(OutputRecord("readings", key, piece, record.origin._replace(piece=number), record.received))
