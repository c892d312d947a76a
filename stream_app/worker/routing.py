"""Decode a batch, and sort its readings into those of our meters, those to forward and those to reject."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from stream_app.config.service import ServiceSettings
from stream_app.messages.decoding import decode_readings
from stream_app.messages.metrics import Dialect
from stream_app.messages.readings import Reading, Refusal
from stream_app.worker.records import Outgoing, Record, by_meter, pieces, rejected
from stream_app.worker.topics import home_partition


@dataclass(slots=True)
class Turn:
    """One meter's share of a batch. `careful` is set once stepping it has raised."""

    meter: str
    home: int
    deliveries: list[tuple[Record, list[Reading]]] = field(default_factory=list)
    careful: bool = False


def dialect_of(service: ServiceSettings) -> Dialect:
    """How the settings say that feeds are to be read."""
    good = frozenset(flag.strip().lower() for flag in (service.good_quality or "").split(",")) - {""}
    return Dialect(service.meter_tag, service.load_field, service.temperature_field, service.quality_field, good)


def route(batch: list[Record], partitions: int, dialect: Dialect, turns: dict[str, Turn]) -> Iterator[Outgoing]:
    """Add the readings that are in their home partition to `turns`, and yield what becomes of the rest."""
    for record in batch:
        readings, refusals = decode_readings(record.value, record.received, dialect)
        for refusal in refusals:
            yield rejected(refusal, record, record.key)
        for meter, own in by_meter(readings).items():
            home = home_partition(meter, partitions)
            # Forwarding only once means that workers who disagree on the partition count cannot start a loop.
            if record.forwarded or home == record.origin.partition:
                turns.setdefault(meter, Turn(meter, home)).deliveries.append((record, own))
            else:
                yield from _forward(record, meter.encode(), own)


def _forward(record: Record, key: bytes, readings: list[Reading]) -> Iterator[Outgoing]:
    for number, piece in enumerate(pieces(readings)):
        if isinstance(piece, Refusal):
            yield rejected(piece, record, key)
        else:
            yield Outgoing("readings", key, piece, record.origin._replace(piece=number), record.received)
