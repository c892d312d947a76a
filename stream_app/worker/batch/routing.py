"""Decode a batch, and sort its readings into those of our meters, those to forward and those to reject."""

from collections.abc import Iterator, Mapping

import msgspec

from stream_app.config.meter import MeterSettings
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.messages.decoding import decode_readings
from stream_app.messages.dialect import Dialect
from stream_app.messages.readings import Reading, Rejection
from stream_app.worker import commands
from stream_app.worker.batch.homes import home_partition
from stream_app.worker.records import Outgoing, Record, by_meter, pieces, rejected

Delivery = tuple[Record, list[Reading] | commands.Command]


class Turn(msgspec.Struct):
    """One meter's share of a batch. `quiet` is for a rebuild, and `careful` is set once stepping it has raised."""

    meter: str
    home: int
    settings: MeterSettings
    quiet: bool = False
    deliveries: list[Delivery] = []
    careful: bool = False


def dialect_of(service: ServiceSettings) -> Dialect:
    """How the settings say that feeds are to be read."""
    good = frozenset(flag.strip().lower() for flag in (service.good_quality or "").split(",")) - {""}
    return Dialect(service.meter_tag, service.load_field, service.temperature_field, service.quality_field, good)


def route(
    batch: list[Record], homes: int, settings: Settings, turns: dict[str, Turn], *, quietly: bool = False
) -> Iterator[Outgoing]:
    """Add what is in its home partition to `turns`, and unless `quietly`, yield what becomes of the rest."""
    dialect = dialect_of(settings.service)
    for record in batch:
        contents, rejections = _decode(record, dialect)
        if rejections and not quietly:
            yield from (rejected(rejection, record, record.key) for rejection in rejections)
        for meter, content in contents.items():
            home = home_partition(meter, homes)
            # Forwarding only once means that workers who disagree on the homes cannot start a loop.
            if record.forwarded or home == record.origin.partition:
                if meter not in turns:
                    turns[meter] = Turn(meter, home, settings.for_meter(meter), quietly)
                turns[meter].deliveries.append((record, content))
            elif quietly:
                continue
            elif isinstance(content, list):
                yield from _forward(record, meter.encode(), content)
            else:
                yield Outgoing("readings", meter.encode(), record.value, record.origin, record.received, True)


def _decode(record: Record, dialect: Dialect) -> tuple[Mapping[str, list[Reading] | commands.Command], list[Rejection]]:
    if not record.is_command:
        readings, rejections = decode_readings(record.value, record.received, dialect)
        return by_meter(readings), rejections
    command = commands.decode(record.value)
    return ({}, [command]) if isinstance(command, Rejection) else ({command.meter: command}, [])


def _forward(record: Record, key: bytes, readings: list[Reading]) -> Iterator[Outgoing]:
    for number, piece in enumerate(pieces(readings)):
        if isinstance(piece, Rejection):
            yield rejected(piece, record, key)
        else:
            yield Outgoing("readings", key, piece, record.origin._replace(piece=number), record.received)
