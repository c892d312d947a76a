"""The products that settings add: which of them are in use, and a meter's latest of each in the store."""

from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.messages.outgoing import ProductKind
from stream_app.meter.products import PARTS, published, read_product
from stream_app.worker.records import FURTHER_PRODUCTS
from stream_app.worker.store.states import StateStore


def has_product(meter: MeterSettings, kind: ProductKind) -> bool:
    """Whether a meter with these settings is to issue it."""
    return {"next-interval": meter.resolution != "1h", "extended": meter.days > 1}.get(kind, True)


def further_products(settings: Settings) -> tuple[ProductKind, ...]:
    """Those of `FURTHER_PRODUCTS` that any meter may issue."""
    return tuple(kind for kind in FURTHER_PRODUCTS if any(has_product(meter, kind) for meter in settings.all_meters()))


async def read_further(store: StateStore, meter: str, kind: ProductKind) -> bytes | None:
    """The JSON of the last one of this kind that the meter has published."""
    part = await store.read_part(meter, PARTS[kind])
    return None if part is None else dict(published(meter, read_product(kind, part)))[kind]
