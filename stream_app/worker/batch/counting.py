"""Take note of what a batch has done, for the metrics and the lists of recent alerts."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping

import msgspec

from stream_app.messages.outgoing import Alert
from stream_app.worker.batch.routing import Turn
from stream_app.worker.monitoring import instruments
from stream_app.worker.records import Outgoing, Record
from stream_app.worker.store.alert_log import keep_alerts
from stream_app.worker.store.meters import Store
from stream_app.worker.store.state import State

_alert = msgspec.json.Decoder(Alert)


async def note_published(store: Store, messages: list[Outgoing]) -> None:
    """Call this before the states are written, so that a crash cannot lose an alert from the lists."""
    kinds = Counter(message.kind for message in messages)
    instruments.FORWARDS.inc(kinds.pop("readings", 0))
    instruments.REJECTIONS.labels("readings").inc(kinds.pop("rejected", 0))
    for kind, count in kinds.items():
        instruments.PUBLISHED.labels(kind).inc(count)
    if kinds["alert"]:
        alerts = [_alert.decode(message.value) for message in messages if message.kind == "alert"]
        for alert in alerts:
            instruments.ALERTS.labels(alert.kind).inc()
        await keep_alerts(store, alerts)


def note_stored(turns: Iterable[Turn], states: Mapping[str, State], overtaken: set[str]) -> None:
    """Count the readings of the turns that changed a state, except in a rebuild."""
    done = (turn for turn in turns if states[turn.meter].change and not turn.quiet and turn.meter not in overtaken)
    instruments.READINGS.inc(sum(len(it) for turn in done for _, it in turn.deliveries if isinstance(it, list)))


def note_batch(batch: list[Record], seconds: float) -> None:
    instruments.BATCH_SECONDS.observe(seconds)
    instruments.DELAY_SECONDS.observe(max(time.time() - min(record.received for record in batch), 0))
