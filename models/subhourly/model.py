"""The stage after the hourly blend, which forecasts the intervals within each hour."""

import math

import numpy as np

from models.arrays import Floats, Singles, items_of
from models.base import Stateful
from models.ensemble.ensemble import Ensemble
from models.periods import HOURS_PER_WEEK
from models.quantiles import starting_quantiles
from models.spec import ForecastSpec
from models.subhourly import closing, following, leads
from models.subhourly.curve import curve_weights, split_hours
from models.subhourly.state import KNOTS, PAST_HOURS, PROFILE_FIELDS, UNREAD, layout_for
from models.timeline import Holidays

# The corrections take the temperature as degrees above this.
MILD_CELSIUS = 13.0


class SubhourlyModel(Stateful):
    """Forecasts intervals of 30, 15 or 5 minutes from the hourly forecast and the latest intervals.

    Call `take` as each interval closes, and `follow` as each hour does. With n intervals an hour, an interval's
    position is `wall hour × n + k`.

    >>> from models.naive import SeasonalNaive
    >>> from models.timeline import Timeline
    >>> ensemble = Ensemble(Timeline(hour=480_000), [SeasonalNaive()])
    >>> model = SubhourlyModel(ForecastSpec(resolution_minutes=30))
    >>> model.skip_to(2 * 480_000)
    >>> for hour in range(2 * HOURS_PER_WEEK):
    ...     used = model.take(90.0, is_screened=True), model.take(110.0, is_screened=True)
    ...     findings = ensemble.advance(100.0)
    ...     model.follow(ensemble, ensemble.rows)
    >>> model.next_rows()[:4, 0].round().tolist()
    [90.0, 110.0, 90.0, 110.0]
    """

    name = "subhourly"

    def __init__(self, spec: ForecastSpec) -> None:
        self._per_hour = per_hour = spec.intervals_per_hour
        self.layout = layout_for(per_hour)  # type: ignore[misc]
        super().__init__()
        self._core, self._hours, self._slots, self._parts, self._pending = (
            self.state[name][0] for name in ("core", "hours", "slots", "parts", "pending")
        )
        self._position, self._temperature, self._has_exported = (
            items_of(self._core[name]) for name in ("position", "temperature", "has_exported")
        )
        self._weights, self._leads = curve_weights(per_hour), leads.leads_for(per_hour)
        self._probabilities = np.array(spec.quantiles)
        self._starting = starting_quantiles(self._probabilities).astype(np.float64)
        self._band = spec.columns.index("p05"), spec.columns.index("p95")
        # q, for the next interval and for each knot, by quantile.
        self.quantiles: Singles = np.tile(self._starting.astype(np.float32), (1 + KNOTS, 1))

    def reset(self) -> None:
        super().reset()
        self.quantiles[:] = self._starting

    @property
    def position(self) -> int:
        """The first interval that has not closed, or 0 before the start."""
        return int(self._position[0])

    def skip_to(self, position: int) -> None:
        """Start at a position, or pass over the unread intervals before it."""
        if position > self.position:
            passed = np.arange(max(self.position, position - len(self._slots)), position)
            self._slots["status"][passed % len(self._slots)] = UNREAD
            self._position[0] = position

    def take(self, load: float, is_screened: bool) -> bool:
        """Close the interval at `position`, with NaN if it is unread. Returns whether the load was used."""
        learned = self._core, self._hours, self._slots, self._parts, self._pending
        fixed = self._weights, self._leads, self.quantiles, self._probabilities
        return closing.take(*learned, *fixed, float(load), bool(is_screened))

    def correct(self, position: int, load: float) -> None:
        """Set the load of one of the last day's intervals. Forecasts use it, and nothing is learned again."""
        closing.correct(self._core, self._hours, self._slots, self._weights, position, float(load))

    def move_clock(self, hours: int) -> None:
        """Follow a jump of the wall clock at the start of an hour. The latest intervals stay the latest."""
        core, intervals = self._core, hours * self._per_hour
        for field in ("load", "status"):
            self._slots[field] = np.roll(self._slots[field], intervals)
        core["position"] += intervals
        core["hour"] += hours * (core["hour"] > 0)
        core["moved_at"] = core["shaped_until"] = self.position // self._per_hour
        self._pending["position"] = 0

    def follow(self, ensemble: Ensemble, rows: Floats) -> None:
        """Take over the hourly `rows`, which begin at the timeline's hour, and what it holds of the hours before."""
        timeline = ensemble.timeline
        hour, loads = timeline.hour, timeline.padded_loads(HOURS_PER_WEEK)
        if following.note_week(self._core, hour, loads):
            self._forget_sizes()
        temperature = timeline.expected_temperature.item(0)
        self._temperature[0] = 0.0 if math.isnan(temperature) else temperature - MILD_CELSIUS
        self._has_exported[0] = ensemble.intervals.has_exported
        past = loads, timeline.verdicts.between(hour - PAST_HOURS - 1, hour)
        calendar = timeline.holidays, timeline.summer_time
        following.follow(self._core, self._hours, self._slots, self._weights, hour, rows, self._band, *past, *calendar)

    def _forget_sizes(self) -> None:
        """Forget all that is in the load's unit, but for the latest loads. The equations hold at any size."""
        for field, *_ in PROFILE_FIELDS:
            self._slots[field] = 0
        for field in ("hour", "errors", "screen", "place_departures", "shaped_hours"):
            self._core[field] = 0
        self._pending["position"] = 0

    def next_rows(self) -> Floats:
        """The rows of the next four hours' intervals, from `position` on."""
        learned = self._core, self._hours, self._slots, self._parts
        return leads.next_rows(*learned, self._weights, self._leads, self.quantiles, self._probabilities)

    def day_rows(self, first_hour: int, rows: Floats, holidays: Holidays) -> Floats:
        """The rows of these hours' intervals, which average to each hour's `forecast` and `mean`."""
        fixed = self._weights, self._probabilities, self._starting
        return split_hours(self._core, self._slots, *fixed, first_hour, rows, holidays)
