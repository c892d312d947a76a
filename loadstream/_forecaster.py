"""The coming hours, from one frame or from many in turn."""

from __future__ import annotations

import copy
import datetime as dt
import os
import time
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple, Self

import msgspec
import pandas as pd

from loadstream import _saving
from loadstream._adjusting import Adjustments
from loadstream._blas import one_thread
from loadstream._feed import NAME, Feed
from loadstream._learner import Learner
from loadstream._results import alerts_frame, local_times
from loadstream._settings import plain_keywords, settings_of
from loadstream._telling import keyword_errors, warn
from stream_app.errors import InvalidInputError, SettingsError
from stream_app.evaluate.fetched import NOT_FETCHED, failure_lines, fetch_for_meters, is_credited
from stream_app.evaluate.last_forecasts import COLUMNS, OF_GROUPS, ComingRow, LastForecasts
from stream_app.evaluate.learning import Notice, notice_lines, uneven_ends
from stream_app.evaluate.trails import Trail, ending_in, last_totals, members_of
from stream_app.evaluate.weather_ahead import WeatherAhead
from stream_app.fetching import CREDIT
from stream_app.files.coming_weather import Coming, check_coming_weather, coming_weather_of, hours_for
from stream_app.files.frames import columns_of, sheet_of, stacked
from stream_app.files.notes import Notes
from stream_app.files.reader import too_slow
from stream_app.files.table import ReadingTable
from stream_app.messages.outgoing import Alert, NextDay, Tomorrow
from stream_app.meter.clock import clock_of
from stream_app.meter.columns import further_columns
from stream_app.meter.inspection import model_reports
from stream_app.meter.meter import Meter


class _Learned(NamedTuple):
    """A meter that has learned all its rows, with the weather that it did so by."""

    meter: Meter
    ahead: WeatherAhead[ReadingTable]
    notices: list[Notice]
    trail: Trail


def forecast(
    data: pd.DataFrame | pd.Series[Any],
    *,
    weather_forecast: pd.DataFrame | pd.Series[Any] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Learn from `data`, and forecast each meter's hours to the end of its next local day.

    The columns are `timestamp`, `meter`, `forecast`, `p05`, `p10`, `p90`, `p95`, `status`, `mean` and `warnings`,
    and then any further `quantiles`, `over_capacity` and `minutes`. With a `resolution` the rows are intervals, and
    with `days` they go on in hours to the end of that day.

    `weather_forecast` has the coming weather and inputs, unless the last rows of `data` have those and no load.
    `settings` are those of the commands, such as `timezone`.
    The first call after an install compiles the models, which takes a minute or two.

    >>> hours = pd.date_range("2026-01-05", periods=72, freq="h", tz="Asia/Seoul")
    >>> coming = forecast(pd.Series(100.0 + hours.hour, hours), holidays="KR")
    >>> len(coming), str(coming.timestamp[0])
    (48, '2026-01-08 00:00:00+09:00')
    """
    forecaster = Forecaster(**settings)
    forecaster._add(data)
    forecasts = forecaster._last_forecasts(weather_forecast)
    warn(uneven_ends([own.next_day for own in forecasts]))
    return forecaster._rows(row for own in forecasts for row in own.rows())


class Forecaster:
    """Learns from readings as they come. However they are cut into pieces, it gives what `forecast` gives for them all.

    >>> hours = pd.date_range("2026-01-05", periods=72, freq="h", tz="Asia/Seoul")
    >>> loads = pd.Series(100.0 + hours.hour, hours)
    >>> forecaster = Forecaster(model="naive")
    >>> forecaster.update(loads[:60])
    >>> forecaster.update(loads[60:])
    >>> forecaster.tomorrow().energy.tolist()
    [2676.0]
    """

    def __init__(self, **settings: Any) -> None:
        with keyword_errors():
            self._feed = Feed.of(copy.deepcopy(settings))
        # By the meter's id, and the inputs that it learns as having forecasts.
        self._learners: dict[tuple[str, ...], Learner] = {}
        self._is_credited = False
        self._told: set[str] = set()
        self._adjustments = Adjustments()

    def update(self, data: pd.DataFrame | pd.Series[Any]) -> None:
        """Learn from more rows, which may be late or correct earlier ones. If they are refused, nothing changes."""
        before = self._feed.tables
        self._add(data)
        # Weather is fetched only once a result is asked for, and learning has to wait for it.
        if not self._feed.settings.meter.has_weather_source:
            self._learned([table for id, table in self._feed.tables.items() if table is not before.get(id)])

    def forecast(self, *, weather_forecast: pd.DataFrame | pd.Series[Any] | None = None) -> pd.DataFrame:
        """Each meter's hours or intervals from its last reading on, as `loadstream.forecast`."""
        return self._rows(row for own in self._last_forecasts(weather_forecast) for row in own.rows())

    def next_interval(self, *, weather_forecast: pd.DataFrame | pd.Series[Any] | None = None) -> pd.DataFrame:
        """Each meter's intervals for the four hours after its last one, with the columns of `forecast`.

        It needs a `resolution`. A meter that is read too seldom for that has no rows.
        """
        if self._feed.settings.meter.resolution_minutes == 60:
            raise SettingsError('next_interval needs a resolution; start a Forecaster with one, as in resolution="15m"')
        return self._rows(row for own in self._last_forecasts(weather_forecast) for row in own.next_intervals())

    def tomorrow(self, *, weather_forecast: pd.DataFrame | pd.Series[Any] | None = None) -> pd.DataFrame:
        """Each meter's next day: `meter`, `date`, `holiday`, `peak`, `peak_at`, `energy`, `status` and `warnings`."""
        return self._days([(own.next_day, own.next_day.tomorrow) for own in self._last_forecasts(weather_forecast)])

    def days(self, *, weather_forecast: pd.DataFrame | pd.Series[Any] | None = None) -> pd.DataFrame:
        """As `tomorrow`, with a row for each day up to the setting `days`."""
        return self._days([(own.next_day, day) for own in self._last_forecasts(weather_forecast) for day in own.days])

    def explain(self, *, weather_forecast: pd.DataFrame | pd.Series[Any] | None = None) -> pd.DataFrame:
        """The hours to the end of the next local day, each split into parts in the meter's unit that add up to it.

        The columns are `timestamp`, `meter`, `forecast`, `usual`, `holiday`, `temperature`, `solar`, `wind`, one for
        each of `inputs`, and `recent`. Generation is negative.
        """
        learned, now = self._forecasting(weather_forecast), time.time()
        with one_thread():
            explanations = [ahead.explanation(meter, now) for meter, ahead, *_ in learned]
        parts = list(dict.fromkeys(part for each in explanations for part in each.parts))
        rows = [
            {**dict.fromkeys(parts, 0.0), **hour, "meter": each.meter} for each in explanations for hour in each.hours
        ]
        frame = pd.DataFrame(rows, columns=["timestamp", "meter", "forecast", *parts])
        starts = [row["timestamp"].timestamp() for row in rows]
        return self._credited(frame.assign(timestamp=local_times(starts, self._feed.settings.meter.timezone)))

    def adjust(
        self,
        meter: str | None = None,
        start: str | dt.date | None = None,
        end: str | dt.date | None = None,
        *,
        add: float | None = None,
        scale: float | None = None,
        set: float | None = None,
        note: str = "",
    ) -> str:
        """Declare a known change to a meter's load from `start` up to `end`, or for good, and return its id.

        Give one of `add`, `scale` and `set`. Forecasts then have it, beside their `baseline` without it. The models
        learn the load with it taken out, and nothing from hours that are `set`. `meter` may be left out if there is
        only one, and a time without a zone is on its clock.

        >>> hours = pd.date_range("2026-01-05", periods=72, freq="h", tz="Asia/Seoul")
        >>> forecaster = Forecaster(model="naive")
        >>> forecaster.update(pd.Series(100.0 + hours.hour, hours))
        >>> id = forecaster.adjust(start="2026-01-08 01:00", end="2026-01-08 02:00", set=20, note="shutdown")
        >>> forecaster.forecast()[["forecast", "baseline"]].head(2).to_numpy().tolist()
        [[100.0, nan], [20.0, 101.0]]
        """
        fields = {"from": start, "to": end, "add": add, "scale": scale, "set": set, "note": note}
        return self._adjustments.declare(meter, fields, self._feed)

    def adjustments(self) -> pd.DataFrame:
        """Those that stand, in their order: `id`, `meter`, `start`, `end`, `add`, `scale`, `set`, `note`."""
        return self._adjustments.frame(self._feed.settings.meter.timezone)

    def take_back(self, adjustment: str) -> None:
        """Undo the adjustment of this id, as if it had never been declared."""
        self._adjustments.take_back(adjustment)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings, the rows and what has been learned to a file, which later releases can `load` too."""
        feed = self._feed
        zone = feed.settings.meter.timezone if feed.settings.gives("timezone") else None
        rows = _saving.SavedSheet.of(stacked(feed.sheets)) if feed.sheets else None
        learners = [(key, learner.saved()) for key, learner in self._learners.items()]
        keywords, adjustments = plain_keywords(feed.keywords), self._adjustments.by_meter
        _saving.write(path, _saving.Saved(keywords, zone, rows, adjustments, learners, sorted(self._told)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open what `save` has written. It goes on as the saved one would have. The file is data, and runs nothing."""
        saved = _saving.read(path)
        forecaster = cls(**saved.keywords)
        forecaster._told, forecaster._adjustments.by_meter = set(saved.told), saved.adjustments
        if saved.rows:
            settings = settings_of(saved.keywords | {"timezone": saved.implied_zone})
            forecaster._feed = forecaster._feed.plus_sheet(saved.rows.sheet(NAME), settings, Notes())
        for key, learner in saved.learners:
            forecaster._learner(key).restore(learner)
        return forecaster

    def weights(self) -> pd.DataFrame:
        """Each model's share of the blend: `meter`, `model`, `ready`, `next_hour` and `day_ahead` (24 hours ahead)."""
        rows = [
            (meter.id, report.name, report.ready, report.next_hour.weight, report.day_ahead.weight)
            for meter in self._meters()
            for report in model_reports(meter)
        ]
        return pd.DataFrame(rows, columns=["meter", "model", "ready", "next_hour", "day_ahead"])

    def details(self) -> dict[str, dict[str, dict[str, Any]]]:
        """A copy of what each model has learned, by meter and model. Its keys may change with the model."""
        return {meter.id: dict(_details(meter)) for meter in self._meters()}

    def alerts(self) -> pd.DataFrame:
        """Every alert so far: `timestamp`, `meter`, `kind` and `message`."""
        notices = {each.meter.id: each.notices for each in self._learned(self._feed.tables.values())}
        return alerts_frame(notices, self._feed.settings.meter.timezone)

    def _rows(self, rows: Iterable[ComingRow]) -> pd.DataFrame:
        settings = self._feed.settings.meter
        columns = [*COLUMNS, *further_columns(self._feed.settings.all_meters())]
        columns += [*OF_GROUPS] * bool(self._feed.settings.groups) + ["baseline"] * bool(self._adjustments.by_meter)
        cells = [(each.row.timestamp.timestamp(), *map(each.cell, columns)) for each in rows]
        frame = pd.DataFrame(cells, columns=["timestamp", *columns])
        frame = frame.astype({name: float for name in (*OF_GROUPS, "baseline") if name in columns})
        return self._credited(frame.assign(timestamp=local_times(frame.timestamp, settings.timezone)))

    def _days(self, days: list[tuple[NextDay, Tomorrow]]) -> pd.DataFrame:
        rows = [
            {**_set_fields(message), **_set_fields(day), "warnings": " ".join(message.warnings)}
            for message, day in days
        ]
        columns = ["meter", "date", "holiday", "peak", "peak_at", "energy", "status", "warnings"]
        of_groups = [*OF_GROUPS, *(f"energy_{label}" for label in ("p05", "p10", "p90", "p95"))]
        frame = pd.DataFrame(rows, columns=columns + of_groups * bool(self._feed.settings.groups))
        peaks = [day.peak_at.timestamp() for _, day in days]
        return self._credited(frame.assign(peak_at=local_times(peaks, self._feed.settings.meter.timezone)))

    def _credited(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._is_credited:
            frame.attrs["credit"] = CREDIT
        return frame

    def _add(self, data: object) -> None:
        notes = Notes()
        with keyword_errors():
            self._feed = self._feed.plus(data, notes)
        self._warn_once(notes.lines(routine=False))

    def _warn_once(self, lines: Iterable[str]) -> None:
        news = [line for line in lines if line not in self._told]
        self._told.update(news)
        warn(news)

    def _meters(self) -> list[Meter]:
        return [each.meter for each in self._learned(self._feed.tables.values())]

    def _last_forecasts(self, weather_forecast: object) -> list[LastForecasts]:
        learned, now = self._forecasting(weather_forecast), time.time()
        settings, forecasts, trails = self._feed.settings, [], {}
        with one_thread(), keyword_errors():
            for meter, ahead, _, trail in learned:
                forecasts.append(LastForecasts.of(meter.id, products := ahead.products(meter, now)))
                if settings.groups_of(meter.id):
                    trails[meter.id] = ending_in(trail, meter.id, meter.settings, products)
            for name, members in members_of(settings, list(self._feed.tables)).items():
                totals, alerts = last_totals(name, settings, {meter: trails[meter] for meter in members})
                forecasts.append(totals)
                self._warn_once(notice_lines(name, alerts))
        return forecasts

    def _forecasting(self, weather_forecast: object) -> list[_Learned]:
        if not self._feed.tables:
            raise InvalidInputError("there is no usable hour of readings to forecast from")
        # Not before now, since a later piece may be read more often than the first.
        with keyword_errors():
            self._warn_once(too_slow(self._feed.tables.values(), self._feed.settings))
        learned = self._learned(self._feed.tables.values(), self._coming(weather_forecast))
        warn(line for each in learned for line in each.ahead.doubts(self._feed.settings.meter.own_inputs))
        return learned

    def _coming(self, weather_forecast: object) -> Coming:
        if weather_forecast is None:
            return {}
        settings, notes = self._feed.settings, Notes()
        with keyword_errors():
            sheet = sheet_of(columns_of(weather_forecast, "weather_forecast", "temperature"), "weather_forecast")
            if not len(sheet.lines):
                raise InvalidInputError("weather_forecast has no rows; leave it out to forecast without one")
            coming = coming_weather_of(sheet, settings, notes)
            problems = check_coming_weather(self._feed.tables.values(), settings, coming)
        warn([*notes.lines(routine=False), *problems])
        return coming

    def _learned(self, tables: Collection[ReadingTable], coming: Coming | None = None) -> list[_Learned]:
        """The meters of these tables. It warns of their alerts, each once."""
        settings, told, learned = self._feed.settings, list[str](), []
        with keyword_errors():
            fetched = fetch_for_meters(tables, settings, "coming", told.append)
        self._is_credited = is_credited(fetched)
        self._warn_once(told)
        warn(f"{line}. Forecasting without it" for line in failure_lines(fetched))
        lines: list[str] = []
        for table in tables:
            id = table.meters[0]
            given = hours_for(id, settings.meter, coming or {})
            ahead = WeatherAhead(table, clock_of(settings.meter.timezone), given, fetched.get(id, NOT_FETCHED))
            learner = self._learner((id, *ahead.stand_ins[1]))
            _, meter, notices, trail = learner.learned(ahead, self._adjustments.by_meter.get(id, ()))
            learned.append(_Learned(meter, ahead, notices, trail))
            news = [notice for notice in notices if _event(notice) not in self._told]
            self._told.update(map(_event, news))
            lines += notice_lines(id, news)
        warn(lines)
        return learned

    def _learner(self, key: tuple[str, ...]) -> Learner:
        settings = self._feed.settings
        return self._learners.setdefault(key, Learner(settings.meter, is_member=bool(settings.groups_of(key[0]))))


def _event(notice: Notice) -> str:
    """An alert is the same one whichever weather its meter has learned with, though its figures differ."""
    return repr((notice.meter, notice.kind, notice.timestamp.timestamp()) if isinstance(notice, Alert) else notice)


def _set_fields(struct: msgspec.Struct) -> dict[str, Any]:
    return {name: value for name, value in msgspec.structs.asdict(struct).items() if value is not msgspec.UNSET}


def _details(meter: Meter) -> Iterator[tuple[str, dict[str, Any]]]:
    states = {model.name: model.state for model in meter.ensemble.models}
    for report in model_reports(meter):
        state = states[report.name].copy()
        yield report.name, {**report.details, "state": {field: state[field][0] for field in state.dtype.names or ()}}
