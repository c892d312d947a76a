"""`loadstream simulate`: send the simulated meters to a running service, true to the wall clock.

It keeps nothing. The simulation is the same on every run, so a restart repeats readings, which changes nothing.
"""

import asyncio
import contextlib
import datetime as dt
import signal
from collections.abc import Iterator

import click
from msgspec.structs import replace

from stream_app.cli.feeding import HOUR, Courier, Pace, RejectionReport, speed_option
from stream_app.cli.lines import notify
from stream_app.cli.options import with_settings
from stream_app.cli.target import chosen_url
from stream_app.config.access import KAFKA_ACCESS
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files import simulated
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.web.client import ServiceClient
from stream_app.web.tokens import Tokens
from stream_app.worker.kafka.sender import KafkaSender

# No more than the profile keeps, or a restart's readings would be rejected as too old.
HISTORY = {"full": dt.timedelta(weeks=6), "light": dt.timedelta(weeks=2)}
# A reading from the last day makes its meter live, and a live meter that is behind is silent. So those go at once.
LIVE = 25 * HOUR
# At the default speed these take four minutes, so a restart holds no reading back for the five of a meter's grace.
PACED_HOURS = 48
# A sleep does not count the time for which the machine is suspended.
LOOK_SECONDS = 5
FOREVER = dt.datetime(9000, 1, 1, tzinfo=dt.UTC)


@click.command("simulate")
@speed_option(0.2, "Hours of readings to send each second, while catching up.")
@click.option("--once", is_flag=True, help="Stop on reaching the present.")
@with_settings(
    "kafka", "url", "prefix", "partitions", "write_token_file", *KAFKA_ACCESS, "timezone", "profile", "station"
)
def command(speed: float, once: bool, settings: Settings) -> None:
    """Send three simulated meters and their weather to --kafka or --url, until Ctrl-C.

    History goes first, and then two days at --speed, which gives a new subscriber something to see. The last day
    follows at once, and from then on each hour as it ends. Give the meter flags as the service has them.
    """
    url = chosen_url(settings.service)
    with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(_run(settings, url, Pace(speed), once))


async def _run(settings: Settings, url: str | None, pace: Pace, once: bool) -> None:
    if task := asyncio.current_task():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    service, rejections = settings.service, RejectionReport(notify)
    async with ServiceClient(url, rejections, tokens=Tokens.of(service)) if url else KafkaSender(service) as sender:
        await feed(sender, settings, pace, once)
    if rejections.count:
        raise InvalidInputError(
            f"the service refused {rejections.count:,} readings; give --profile and --timezone as it has them"
        )


async def feed(sender: ServiceClient | KafkaSender, settings: Settings, pace: Pace, once: bool) -> None:
    meter, started = settings.for_meter(simulated.METERS[0]), _now()
    since = started - HISTORY[meter.profile]
    hours = _Hours(meter.timezone, since)
    courier = Courier(sender, _weather(settings, meter.timezone, since))

    async def send(readings: list[Reading]) -> None:
        await courier.send(readings)
        await sender.flush()

    notify(f"Sending the history of these simulated meters: {', '.join(simulated.METERS)}. Ctrl-C stops.")
    await send([replace(reading, history=True) for reading in hours.ended_by(started - LIVE - PACED_HOURS * HOUR)])
    notify("Catching up.")
    for _ in range(PACED_HOURS):
        await pace.wait_for(hours.next_end)
        await send(hours.ended_by(hours.next_end))
    await send(hours.ended_by(_now()))
    notify("Reached the present." if once else "Reached the present. Each hour is now sent as it ends.")
    while not once:
        await asyncio.sleep(min((hours.next_end - _now()).total_seconds(), LOOK_SECONDS))
        if readings := hours.ended_by(_now()):
            await send(readings)


class _Hours:
    """The readings from `since` on, each given out once. They are `hourly`, whatever the service's meters send."""

    def __init__(self, timezone: str, since: dt.datetime) -> None:
        self._readings = (each for each in simulated.simulate(timezone, FOREVER) if each.timestamp >= since)
        self._next = next(self._readings)

    @property
    def next_end(self) -> dt.datetime:
        return self._next.timestamp + HOUR

    def ended_by(self, instant: dt.datetime) -> list[Reading]:
        ended = []
        while self.next_end <= instant:
            ended.append(replace(self._next, hourly=True))
            self._next = next(self._readings)
        return ended


def _weather(settings: Settings, timezone: str, since: dt.datetime) -> Iterator[WeatherIssue]:
    """A real station gets none, since real meters would use it."""
    used = {settings.station_of(meter) for meter in simulated.METERS}
    if stations := sorted(station for station in used if station.startswith(simulated.LABEL)):
        for issue in simulated.forecast_weather(timezone, FOREVER):
            if issue.issued_at >= since:
                yield from (replace(issue, station=station) for station in stations)


def _now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)
