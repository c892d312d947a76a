"""Journals: what the meters tell the groups and the archive.

These are consumers, so that neither can hold up a reading. A journal's records are published with the forecasts, and so
at least once. With Kafka a journal is a topic, and embedded it is a list in the store. `followers` read them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from stream_app.archive.entries import Published
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.groups.contributions import Gone, Kind, NewLoads, contribution_of
from stream_app.meter.clock import clock_of
from stream_app.meter.forecast import VALUE_TYPE, Forecast
from stream_app.meter.products import Product
from stream_app.worker.records import Journal, OutputRecord

_encode = msgspec.msgpack.Encoder().encode


def journals_of(settings: Settings) -> tuple[Journal, ...]:
    """Those that a service with these settings keeps."""
    wanted: dict[Journal, object] = {"archive": settings.service.has_archive, "groups": settings.groups}
    return tuple(journal for journal, is_wanted in wanted.items() if is_wanted)


class Audience(NamedTuple):
    """Who is told of one meter, besides its subscribers. It is true if anybody is."""

    has_archive: bool = False
    groups: Sequence[str] = ()

    @classmethod
    def of(cls, meter: str, settings: Settings) -> "Audience":
        return cls(settings.service.has_archive, settings.groups_of(meter) if settings.groups else ())

    def __bool__(self) -> bool:
        return self.has_archive or bool(self.groups)

    def of_forecast(
        self, meter: str, settings: MeterSettings, product: Product, published: Sequence[OutputRecord]
    ) -> Iterator[OutputRecord]:
        """For a forecast that is published as these records."""
        if self.has_archive:
            naive = b""
            if isinstance(product, Forecast) and product.packed_naive:
                steps = clock_of(product.timezone).span(product.issued_at).steps
                naive = np.frombuffer(product.packed_naive, VALUE_TYPE)[steps].tobytes()
            yield archived(meter, settings, settings.timezone, published[-1], naive)
        if self.groups:
            yield from self._to_groups(_encode(contribution_of(meter, settings, product)))

    def of_history(self, meter: str, settings: MeterSettings, unpublished: Forecast) -> Iterator[OutputRecord]:
        """So that a group knows of a member before its first live reading."""
        return self._to_groups(_encode(contribution_of(meter, settings, unpublished, is_published=False)))

    def of_loads(self, meter: str, timezone: str, loads: Mapping[tuple[int, int], float]) -> Iterator[OutputRecord]:
        return self.of_news(NewLoads(meter, timezone, [(*key, load) for key, load in loads.items()]))

    def of_news(self, news: NewLoads | Gone) -> Iterator[OutputRecord]:
        encoded = _encode(news)
        if self.has_archive:
            yield OutputRecord("archive", news.meter.encode(), encoded)
        yield from self._to_groups(encoded)

    def _to_groups(self, encoded: bytes) -> Iterator[OutputRecord]:
        """Keyed by the group, so that one worker gets all of its members' news."""
        return (OutputRecord("groups", group.encode(), encoded) for group in self.groups)


def archived(meter: str, settings: MeterSettings, timezone: str, message: OutputRecord, naive: bytes) -> OutputRecord:
    """The archive's entry for a message of a meter or of a group."""
    kind: Kind = message.kind  # type: ignore[assignment]
    about = timezone, settings.gate_hour, seconds_of(settings.delay), settings.model
    return OutputRecord("archive", message.key, _encode(Published(meter, kind, message.value, *about, naive)))
