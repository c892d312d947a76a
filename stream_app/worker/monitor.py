"""Take note of what a worker publishes."""

import msgspec

from stream_app.messages.outgoing import Alert
from stream_app.worker.alert_log import keep_alerts
from stream_app.worker.records import Outgoing
from stream_app.worker.store import Store

_alert = msgspec.json.Decoder(Alert)


async def note_published(store: Store, messages: list[Outgoing]) -> None:
    """Call this before the states are written, so that a crash cannot lose an alert from the lists."""
    if alerts := [_alert.decode(message.value) for message in messages if message.kind == "alert"]:
        await keep_alerts(store, alerts)
