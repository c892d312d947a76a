"""The last next-interval and extended forecasts of a meter. Only the routes read them, so they are seldom fetched."""

from collections.abc import Collection

import msgspec

from stream_app.meter.products import PARTS, ExtendedForecast, IntervalForecast, read_product
from stream_app.meter.storage.arrays import Fetch
from stream_app.meter.storage.notes import StoredParts

_encode = msgspec.msgpack.Encoder().encode


class LatestProducts:
    """By the name of its part: each one that the meter has, or None if it has stayed in the store."""

    def __init__(self) -> None:
        self.parts: dict[str, bytes | None] = {}

    def keep(self, product: IntervalForecast | ExtendedForecast) -> None:
        self.parts[PARTS["extended" if isinstance(product, ExtendedForecast) else "next-interval"]] = _encode(product)

    def drop(self, kind: str) -> None:
        self.parts.pop(PARTS[kind], None)

    def decoded(self) -> list[IntervalForecast | ExtendedForecast]:
        return [read_product(kind, part) for kind, name in PARTS.items() if (part := self.parts.get(name))]

    def restore(self, stored: StoredParts, kinds: Collection[str]) -> None:
        """Keep only those of the kinds that the meter still has."""
        names = [PARTS[kind] for kind in kinds if PARTS[kind] in stored.notes.products]
        self.parts = (
            dict(stored.fetch(names)) if stored.is_whole else {name: stored.at_hand.get(name) for name in names}
        )

    def fetch_all(self, fetch: Fetch | None) -> None:
        if fetch and (missing := [name for name, part in self.parts.items() if part is None]):
            self.parts |= fetch(missing)
