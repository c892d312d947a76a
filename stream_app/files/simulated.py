"""Made-up meters: a city, an industrial site and a feeder with rooftop solar, in megawatts."""

import calendar
import datetime as dt
import itertools
import math
import random
from collections.abc import Iterator
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stream_app.config.meter import SpecialDay
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherHour, WeatherIssue

# The dashboard labels ids that start with this.
LABEL = "simulated-"
METERS = ("simulated-city", "simulated-factory", "simulated-solar-feeder")
UNIT = "MW"
STATION = "simulated-station"
ISSUE_EVERY_HOURS = 6
FORECAST_HOURS = 60
# A Monday. It is fixed, so that every run is the same.
FIRST_DAY = dt.date(2024, 4, 1)
# Three fall in the demo's six weeks of history, for the models to learn from, and one on the fourth day after.
HOLIDAYS = tuple(
    SpecialDay("Simulated holiday", dt.date(FIRST_DAY.year, month, day), yearly=True)
    for month, day in ((4, 12), (4, 23), (5, 1), (5, 16), (6, 10), (8, 15), (10, 3), (12, 25))
)
FAULTS_EVERY_DAYS = 20


class Fault(NamedTuple):
    """From `day` after `FIRST_DAY` on, every `FAULTS_EVERY_DAYS`, the meter reads `factor` times its load."""

    meter: str
    day: int
    local_hours: range
    factor: float


FAULTS = Fault("simulated-city", 43, range(9, 12), 0), Fault("simulated-factory", 46, range(10, 11), 10)


class _Conditions(NamedTuple):
    """`hour` is the middle of the hour on the wall clock, and `sunshine` runs from 0 to 1. A holiday is a Sunday."""

    hour: float
    weekday: int
    temperature: float
    sunshine: float


class _Drift:
    """First-order autoregressive noise, whose standard deviation is `spread`."""

    def __init__(self, source: random.Random, spread: float, memory_hours: float) -> None:
        self._source, self._value = source, 0.0
        self._kept = math.exp(-1 / memory_hours)
        self._shock = spread * math.sqrt(1 - self._kept**2)

    def step(self) -> float:
        self._value = self._kept * self._value + self._source.gauss(0, self._shock)
        return self._value


def simulate(timezone: str, until: dt.datetime, seed: int = 0) -> Iterator[Reading]:
    """Hourly readings in time order, from local midnight on `FIRST_DAY` to the last hour that has ended by `until`."""
    zone, source = ZoneInfo(timezone), random.Random(seed)
    warmth, cloud = _Drift(source, 2.5, 60), _Drift(source, 1.0, 30)
    noises = _Drift(source, 0.012, 8), _Drift(source, 0.03, 3), _Drift(source, 0.03, 4)
    start = dt.datetime.combine(FIRST_DAY, dt.time(), zone).astimezone(dt.UTC)
    while (end := start + dt.timedelta(hours=1)) <= until:
        local = start.astimezone(zone)
        now = _conditions(local, warmth.step(), cloud.step())
        city, factory, homes = (1 + noise.step() for noise in noises)
        loads = _city(now) * city, _factory(now) * factory, _homes(now) * homes - 4.5 * now.sunshine
        for meter, load in zip(METERS, loads, strict=True):
            yield Reading(meter, start, round(load * _misreading(meter, local), 3), round(now.temperature, 1))
        start = end


def forecast_weather(timezone: str, until: dt.datetime, seed: int = 0) -> Iterator[WeatherIssue]:
    """Forecasts of the temperatures that `simulate` gives, in order of issue, with errors that grow with the lead."""
    source = random.Random(f"weather {seed}")
    truth = itertools.islice(simulate(timezone, until + dt.timedelta(hours=FORECAST_HOURS), seed), 0, None, len(METERS))
    ahead = list(itertools.islice(truth, FORECAST_HOURS))
    while len(ahead) == FORECAST_HOURS:
        error = _Drift(source, 1.0, 48)
        hours = [WeatherHour(hour.timestamp, round((hour.temperature or 0) + error.step(), 1)) for hour in ahead]
        yield WeatherIssue(STATION, ahead[0].timestamp, hours)
        ahead = [*ahead[ISSUE_EVERY_HOURS:], *itertools.islice(truth, ISSUE_EVERY_HOURS)]


def _conditions(local: dt.datetime, warmth: float, cloud: float) -> _Conditions:
    hour = local.hour + 0.5
    summer = math.cos(math.tau * (local.timetuple().tm_yday - 190) / 365.25)
    temperature = 14 + 10 * summer + 4 * math.cos(math.tau * (hour - 15) / 24) + warmth
    height = max(0, 0.25 * summer + 0.75 * math.cos(math.tau * (hour - 12.5) / 24))
    is_holiday = any((day.date.month, day.date.day) == (local.month, local.day) for day in HOLIDAYS)
    weekday = calendar.SUNDAY if is_holiday else local.weekday()
    return _Conditions(hour, weekday, temperature, height * (0.75 - 0.25 * math.tanh(cloud)))


def _misreading(meter: str, local: dt.datetime) -> float:
    for fault in FAULTS:
        days = (local.date() - FIRST_DAY).days - fault.day
        if meter == fault.meter and days >= 0 and days % FAULTS_EVERY_DAYS == 0 and local.hour in fault.local_hours:
            return fault.factor
    return 1


def _bump(hour: float, centre: float, width_hours: float) -> float:
    distance = (hour - centre + 12) % 24 - 12
    return math.exp(-0.5 * (distance / width_hours) ** 2)


def _city(now: _Conditions) -> float:
    work = (1, 1, 1, 1, 0.95, 0.55, 0.4)[now.weekday]
    people = 260 * work * _bump(now.hour, 12, 3.5) + 210 * _bump(now.hour, 19.5, 2.2)
    return 560 + people + 7 * max(0, 14 - now.temperature) + 14 * max(0, now.temperature - 21)


def _factory(now: _Conditions) -> float:
    """Two shifts with a break for lunch on weekdays, and one short shift on Saturday."""
    if now.weekday < 5 and 6 < now.hour < 22:
        return (19 if now.hour < 14 else 16) - 4 * _bump(now.hour, 12.5, 0.5)
    return 12 if now.weekday == 5 and 6 < now.hour < 14 else 6


def _homes(now: _Conditions) -> float:
    breakfast = 7.5 if now.weekday < 5 else 9.5
    meals = 1.4 * _bump(now.hour, breakfast, 1.3) + 2.6 * _bump(now.hour, 19, 2)
    return 2.2 + meals + 0.06 * abs(now.temperature - 18)
