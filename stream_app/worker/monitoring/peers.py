"""Workers tell each other their settings through Redis, and say so when they disagree."""

import asyncio
import contextlib
import logging
import os
import socket
import time
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis
from redis.exceptions import RedisError
from xxhash import xxh3_64_hexdigest

from stream_app.config.settings import Settings

log = logging.getLogger(__name__)

GREET_SECONDS = 5
GONE_SECONDS = 30
LEAVE_SECONDS = 1
# Beside every meter setting, these change what becomes of a reading.
SHARED = ("meter_tag", "load_field", "temperature_field", "quality_field", "good_quality", "weather_days", "max_meters")


class _Greeting(NamedTuple):
    at: float
    digests: dict[str, str]


def digests_of(settings: Settings) -> dict[str, str]:
    """A checksum of each setting on which workers have to agree."""
    values = msgspec.structs.asdict(settings.meter) | {name: getattr(settings.service, name) for name in SHARED}
    values["meters"] = list(settings.overrides.items())
    return {name: xxh3_64_hexdigest(msgspec.json.encode(value, order="sorted")) for name, value in values.items()}


async def compare_settings(redis: Redis, settings: Settings) -> None:
    """Run for ever. Disagreeing stops no worker, since it is how a change is rolled out."""
    key, name, ours = (
        f"{settings.service.prefix}:workers",
        f"{socket.gethostname()}/{os.getpid()}",
        digests_of(settings),
    )
    told: set[bytes] = set()
    try:
        while True:
            with contextlib.suppress(RedisError, msgspec.DecodeError):
                await redis.hset(key, name, msgspec.json.encode(_Greeting(time.time(), ours)))
                greetings: Any = await redis.hgetall(key)
                told &= set(greetings)
                for other, encoded in greetings.items():
                    at, theirs = msgspec.json.decode(encoded, type=_Greeting)
                    unlike = sorted(setting for setting in ours if theirs.get(setting, ours[setting]) != ours[setting])
                    if at < time.time() - GONE_SECONDS:
                        await redis.hdel(key, other)
                    elif unlike and other not in told:
                        told.add(other)
                        cure = "give all workers the same settings, or forecasts will depend on who makes them"
                        log.warning("worker %s disagrees on %s; %s", other.decode(), ", ".join(unlike), cure)
            await asyncio.sleep(GREET_SECONDS)
    finally:
        with contextlib.suppress(RedisError, TimeoutError):
            async with asyncio.timeout(LEAVE_SECONDS):
                await redis.hdel(key, name)
