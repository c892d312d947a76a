"""The newest alerts of the fleet and of each meter, kept in Redis so that any worker can list them.

Each list is a sorted set with equal scores, whose members are `timestamp, id, JSON`. They sort by time, and an alert
that is published again replaces the member with the same beginning.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from stream_app.messages.fleet import FLEET_ALERTS, METER_ALERTS
from stream_app.messages.outgoing import Alert
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.states import StateStore

KEPT_SECONDS = 30 * 86_400

# UTF-8 has neither byte.
_SEPARATOR, _PAST_SEPARATOR = b"\xfe", b"\xff"
_alert = msgspec.json.Decoder(Alert)


async def keep_alerts(store: StateStore, alerts: Iterable[Alert]) -> None:
    """Add alerts to the lists, and drop the oldest."""
    lists: dict[tuple[str, int], dict[bytes, bytes]] = defaultdict(dict)
    for alert in alerts:
        name = alert.timestamp.isoformat().encode() + _SEPARATOR + alert.id.encode()
        member = name + _SEPARATOR + msgspec.json.encode(alert)
        lists[store.keys.alerts(), FLEET_ALERTS][name] = member
        lists[store.keys.alerts(alert.meter), METER_ALERTS][name] = member
    pipeline: Any = store.redis.pipeline(transaction=True)
    with as_store_errors():
        for (key, most), members in lists.items():
            newest = sorted(members)[-most:]
            for name in newest:
                pipeline.zremrangebylex(key, b"[" + name + _SEPARATOR, b"(" + name + _PAST_SEPARATOR)
            pipeline.zadd(key, {members[name]: 0 for name in newest})
            pipeline.zremrangebyrank(key, 0, -most - 1)
            pipeline.expire(key, KEPT_SECONDS)
        await pipeline.execute()


async def forget_alerts(store: StateStore, meter: str) -> None:
    """Delete a meter's list, and its alerts from the fleet's."""
    redis: Any = store.redis
    with as_store_errors():
        members = await redis.zrange(store.keys.alerts(), 0, -1)
        if own := [member for member in members if _decode(member).meter == meter]:
            await redis.zrem(store.keys.alerts(), *own)
        await redis.delete(store.keys.alerts(meter))


async def recent_alerts(store: StateStore, meters: Sequence[str | None], most: int) -> list[list[Alert]]:
    """For each meter, or with None for the fleet, the newest first."""
    pipeline = store.redis.pipeline(transaction=False)
    with as_store_errors():
        for meter in meters:
            pipeline.zrevrangebylex(store.keys.alerts(meter), "+", "-", start=0, num=most)
        answers = await pipeline.execute()
    return [[_decode(member) for member in members] for members in answers]


def _decode(member: bytes) -> Alert:
    return _alert.decode(member.rpartition(_SEPARATOR)[2])
