"""Fetched weather for the meters of a file, on each meter's own hours."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.errors import SettingsError
from stream_app.evaluate.recorded import AnyTable, Table
from stream_app.fetching import WeatherFetchError
from stream_app.fetching.errors import AccessError, OutageError
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.scoring.loads import values_at


class FetchedWeather(NamedTuple):
    """As the fetcher's `Fetched`, or else the `failure` that kept it from coming."""

    past: dict[str, tuple[Floats, Floats]]
    issues: list[WeatherIssue]
    failure: str = ""


NOT_FETCHED = FetchedWeather({}, [])


def fetch_for_meters(
    tables: Iterable[Table],
    settings: Settings,
    mode: Literal["past", "actual", "forecast", "coming"],
    tell: Callable[[str], None],
) -> dict[str, FetchedWeather]:
    """For each meter that has a source, from its table. Meters in one place share what is fetched."""
    spans: dict[object, dict[str, tuple[int, int]]] = defaultdict(dict)
    for table in tables:
        meter, first, last = table.meters[0], int(table.seconds[0]), int(table.seconds[-1])
        if (own := settings.for_meter(meter)).has_weather_source:
            if own.cell is None:
                raise SettingsError(f'{meter!r} has no location; give it one, or set weather_source = "none" for it')
            spans[own.weather_url, own.cell, last if mode == "coming" else None][meter] = first, last
    fetched: dict[str, FetchedWeather] = {}
    # By server: why it is not asked again. Waiting out an outage for each place of a fleet would take hours.
    given_up: dict[str | None, str] = {}
    for meters in spans.values():
        # Imported late, since a run that fetches nothing needs no HTTP client.
        from stream_app.fetching.offline import fetch_weather

        own = max(map(settings.for_meter, meters), key=lambda each: each.days)
        first, last = min(first for first, _ in meters.values()), max(last for _, last in meters.values())
        result = FetchedWeather({}, [], given_up.get(own.weather_url, ""))
        try:
            if not result.failure:
                result = FetchedWeather(*fetch_weather(own, first, last, mode=mode, tell=tell, access=settings.service))
        except WeatherFetchError as error:
            result = FetchedWeather({}, [], str(error))
            if isinstance(error, OutageError | AccessError):
                given_up[own.weather_url] = result.failure
        fetched |= dict.fromkeys(meters, result)
    return fetched


def failure_lines(fetched: dict[str, FetchedWeather]) -> list[str]:
    """One for each cause."""
    meters = defaultdict(list)
    for meter, own in fetched.items():
        if own.failure:
            meters[own.failure].append(meter)
    others = {cause: f" and {len(ids) - 1:,} more" * (len(ids) > 1) for cause, ids in meters.items()}
    return [f"no weather could be fetched for {ids[0]!r}{others[cause]}: {cause}" for cause, ids in meters.items()]


def is_credited(fetched: dict[str, FetchedWeather]) -> bool:
    return any(own.past or own.issues for own in fetched.values())


def with_past_weather(table: AnyTable, fetched: FetchedWeather) -> AnyTable:
    """One meter's table, with the fetched weather wherever it has none of its own."""
    if not fetched.past:
        return table
    seconds = np.union1d(table.seconds, np.arange(table.seconds[0], table.seconds[-1], SECONDS_PER_HOUR))
    return table.filled(seconds, {name: over_hours(seconds, *known) for name, known in fetched.past.items()})


def over_hours(starts: Floats, utc_starts: Floats, values: Floats) -> Floats:
    """Means of UTC hours as those of the hours from `starts`. One that starts at :30 is half of each of two."""
    into = starts % SECONDS_PER_HOUR
    first, second = (values_at(starts - into + later, utc_starts, values) for later in (0, SECONDS_PER_HOUR))
    return np.where(into == 0, first, first + (second - first) * into / SECONDS_PER_HOUR)
