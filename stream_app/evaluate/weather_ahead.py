"""The weather that a meter learns a file with, when it is to forecast the hours after the file's end.

What is expected of those hours may be fetched, stand in the file's last rows, or be given apart. Each of these wins
over the one before, for the span that it covers.

A meter that has never had a weather forecast has learned to rely on the models that need none. So for each input that
has one now, the history is learned with a forecast too: the file's own, or else what was observed.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Generic, TypeVar

import msgspec
import numpy as np

from models.arrays import Floats
from models.inputs import input_named
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from stream_app.config.durations import seconds_of
from stream_app.evaluate.fetched import NOT_FETCHED, FetchedWeather, over_hours, with_past_weather
from stream_app.evaluate.recorded import AnyTable, InputHours, Table
from stream_app.evaluate.recorded_weather import RowForecasts
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock, instant
from stream_app.meter.explanation import Explanation, explain
from stream_app.meter.meter import Meter
from stream_app.meter.products import IntervalForecast, Product
from stream_app.meter.rolling import forecast_for, products_for, stale_forecasts, stale_products
from stream_app.meter.station import Station
from stream_app.meter.step import take_open_hour
from stream_app.meter.weather import NO_WEATHER, Weather

# An input is learned as one that has forecasts if this many of the coming hours have one.
MOST_OF_A_DAY = 18
# A sensor is compared with the fetched weather over its last so many hours, if it has enough of them.
COMPARED_HOURS, FEWEST_COMPARED = 4 * HOURS_PER_WEEK, 2 * HOURS_PER_DAY
# By input: its values, by the second at which each one's hour starts.
_Expected = dict[str, dict[float, float]]
_AnyProduct = TypeVar("_AnyProduct", bound=Product)


class WeatherAhead(Generic[AnyTable]):
    """One meter's `table` with any fetched weather filled in, and the `weather` to learn it and to forecast with.

    With a resolution, a last hour that is under way is not in the table. Its intervals are taken for each forecast.
    """

    def __init__(
        self, table: AnyTable, clock: Clock, given: Sequence[WeatherHour] = (), fetched: FetchedWeather = NOT_FETCHED
    ) -> None:
        table, self._open_hour = table.so_far(clock)
        self._last, self._has_failed = int(table.seconds[-1]), bool(fetched.failure)
        self.table = with_past_weather(table, fetched)
        self._recorded = self.table.observed_hours()[1].keys()
        expected = _as_measured(_by_input([hour for each in fetched.issues for hour in each.hours]), table, fetched)
        for better in (_in_last_rows(table), _by_input(given)):
            expected |= {name: _overlaid(expected.get(name, {}), values) for name, values in better.items()}
        self._coming = _station_of(expected, self._last)
        hours_known = {name: self._hours_known(name) for name in expected if name in self._recorded}
        self._expected = [name for name, count in hours_known.items() if count]
        # What stands for the forecasts that the history's hours had.
        self.stand_ins = _stand_ins(self.table, [name for name, count in hours_known.items() if count >= MOST_OF_A_DAY])
        self._history, self._own_forecasts = RowForecasts(*self.stand_ins), RowForecasts(*self.table.forecast_hours())
        self.first_issues = dict.fromkeys(self._expected, self._last + 1) | dict.fromkeys(self.stand_ins[1], 0)

    @property
    def weather(self) -> Weather:
        return self if self._expected else NO_WEATHER

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        """As `Weather.values`. Only forecasts from the end of the last hour on know of the coming weather."""
        past = self._history.values(name, start, issued_at)
        if issued_at <= self._last or name not in self._expected:
            return past
        coming = self._coming.values(name, start, issued_at)
        if past is None or coming is None:
            return past if coming is None else coming
        return np.where(np.isnan(coming), past, coming)

    def stands_in(self, name: str, start: int, issued_at: int) -> bool:
        """Whether the file has no forecast of its own for the hours after the one at `start`."""
        return issued_at <= self._last and self._own_forecasts.values(name, start, issued_at) is None

    def products(self, meter: Meter, now: float) -> list[Product]:
        """Those of a meter which has learned the table, as `products_for`. The meter is left as it is.

        They say so if weather was asked for and none came.
        """
        products = products_for(self._up_to_open_hour(meter), now, self.weather)
        if self._open_hour and (latest := self._after_open_hour(meter.copy(), *self._open_hour, now)):
            products = [*(each for each in products if not isinstance(each, IntervalForecast)), latest]
        return list(map(self._with_warning, products))

    def _after_open_hour(self, meter: Meter, start: int, loads: list[float], now: float) -> IntervalForecast | None:
        """The forecast from its last interval on, rolled on towards `now` as far as the meter's delay allows."""
        issued = [result for output in take_open_hour(meter, start, loads, self.weather) for result in output]
        seconds = meter.sampling.seconds_per_part
        until = min(int(now), start + len(loads) * seconds + seconds_of(meter.settings.delay))
        until = meter.clock.interval_start(until, seconds)
        issued += (product for _, product in stale_products(meter, until, self.weather, since=until))
        return next((each for each in reversed(issued) if isinstance(each, IntervalForecast)), None)

    def explanation(self, meter: Meter, now: float) -> Explanation:
        """That of the hourly forecast among the `products`."""
        meter = self._up_to_open_hour(meter)
        return explain(meter, self._with_warning(forecast_for(meter, now, self.weather)), self.weather)

    def _up_to_open_hour(self, meter: Meter) -> Meter:
        """The meter, or if there is a gap before the hour that is under way, a copy that has passed it."""
        start = self._open_hour[0] if self._open_hour else 0
        return next((copy for copy, _ in stale_forecasts(meter, start, self.weather, since=start)), meter)

    def _with_warning(self, product: _AnyProduct) -> _AnyProduct:
        if self._has_failed and not self.stand_ins[1] and "no-weather" not in product.warnings:
            return msgspec.structs.replace(product, warnings=(*product.warnings, "no-weather"))
        return product

    def doubts(self, own_inputs: Sequence[str]) -> Iterator[str]:
        """A file without any coming weather is nothing to remark on, unless the user has named an input."""
        lacking = [name for name in self._recorded if name not in self._expected]
        if lacking := [name for name in lacking if self.stand_ins[1] or name in own_inputs]:
            yield (
                f"{self.table.meters[0]!r} has no {' or '.join(lacking)} for the coming hours, and is forecast without;"
                " add rows with an empty load, or give --weather-forecast"
            )

    def _hours_known(self, name: str) -> int:
        end = self._last + SECONDS_PER_HOUR
        values = self._coming.values(name, end, end)
        return 0 if values is None else int(np.isfinite(values).sum())


def _by_input(hours: Sequence[WeatherHour]) -> _Expected:
    expected: _Expected = {}
    for hour in hours:
        for name, value in hour.values().items():
            expected.setdefault(name, {})[hour.timestamp.timestamp()] = value
    return expected


def _in_last_rows(table: Table) -> _Expected:
    """The rows after the last load. Where the loads lag behind, their weather may have been observed already."""
    expected: _Expected = {}
    for seconds, inputs in (table.forecast_hours(), table.observed_hours()):
        for name, values in inputs.items():
            if (rows := (seconds > table.seconds[-1]) & np.isfinite(values)).any():
                expected.setdefault(name, {}).update(zip(seconds[rows].tolist(), values[rows].tolist(), strict=True))
    return expected


def _overlaid(values: Mapping[float, float], better: Mapping[float, float]) -> dict[float, float]:
    first, last = min(better), max(better)
    return {second: value for second, value in values.items() if not first <= second <= last} | dict(better)


def _as_measured(expected: _Expected, table: Table, fetched: FetchedWeather) -> _Expected:
    """A fetched forecast as the meter's own sensors would read it, since those are what the meter has learned from.

    A gauge on a roof has less wind than the provider's 100 m, and a thermometer in a town is warmer than its cell.
    """
    seconds, observed = table.observed_hours()
    for name in expected.keys() & observed.keys() & fetched.past.keys():
        pairs = np.array([observed[name], over_hours(seconds, *fetched.past[name])])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)][:, -COMPARED_HOURS:]
        if pairs.shape[1] < FEWEST_COMPARED:
            continue
        (own, theirs), values = pairs.mean(axis=1), np.array(list(expected[name].values()))
        if name in ("temperature", "humidity"):
            values += own - theirs
        elif theirs > 0:
            values *= own / theirs
        values = values.clip(input_named(name).lowest, input_named(name).highest)
        expected[name] = dict(zip(expected[name], values.tolist(), strict=True))
    return expected


def _station_of(expected: _Expected, last: int) -> Station:
    hours = [
        WeatherHour.of(instant(second), {name: value})
        for name, values in expected.items()
        for second, value in values.items()
    ]
    return Station.of([WeatherIssue("coming", instant(last + 1), hours)] if hours else [])


def _stand_ins(table: Table, names: Sequence[str]) -> InputHours:
    (seconds, observed), (_, forecasts) = table.observed_hours(), table.forecast_hours()
    past, stand_ins = seconds <= table.seconds[-1], {}
    for name in sorted(names):
        forecast = forecasts.get(name, observed[name])
        stand_ins[name] = np.where(np.isnan(forecast), observed[name], forecast)[past]
    return seconds[past], stand_ins
