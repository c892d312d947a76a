"""Publishing fetched weather, and the commands that tell meters of it, under times that keep a rebuild true."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping

import msgspec

from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import instant
from stream_app.worker.agent.interfaces import Gateway
from stream_app.worker.store.commands import new_command


class Publisher:
    """Nothing is backdated, and every issue up to a command's time is durable before that command is sent."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._last_command_at = 0

    async def publish(self, hours_by_station: Mapping[str, list[WeatherHour]]) -> int:
        """Returns the issues' time, once they are durable."""
        # An issue within the last command's second would be there for that command in a rebuild only.
        await asyncio.sleep(min(self._last_command_at + 0.01 - time.time(), 1.01))
        now = math.ceil(time.time())
        issues = [WeatherIssue(station, instant(now), hours) for station, hours in hours_by_station.items() if hours]
        if issues:
            await self._gateway.submit_weather(issues)
        return now

    async def announce(self, meters: Iterable[str]) -> int:
        """Tell meters to take all that has been published so far. Returns the commands' time."""
        now = self._last_command_at = math.ceil(time.time())
        commands = [msgspec.structs.replace(new_command("weather", meter), weather_at=now) for meter in meters]
        await self._gateway.submit_commands(commands)
        return now
