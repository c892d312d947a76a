"""The extended model: its state, the day's lesson, and the forecast."""

from collections.abc import Mapping

import numpy as np

from models.arrays import Floats, Singles
from models.base import Stateful
from models.days import is_off
from models.ensemble.ensemble import ABSURD, Ensemble
from models.extended import errors, expected_load, recent_weeks
from models.extended.days import EQUATIONS, KEPT_DAYS, TRAINING, Days, forecast_days, learn_days, to_loads
from models.extended.joining import joined, repeated
from models.extended.weather import Outlook, Swings, coming_effects, outlooks
from models.pages import Pages
from models.periods import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK
from models.quantiles import starting_quantiles
from models.regression.occasions import STARTING_ERROR
from models.regression.scale import SCALE_WEEKS, choose_scale, still_suits, to_scale
from models.spec import FORECAST, MEAN, MOST_DAYS, ForecastSpec
from models.timeline import Timeline

# The loads of this many days are read again each day, since corrections and level shifts may have changed them.
REREAD_DAYS = 14
# A meter's first days are learned afresh each day, until they are enough to choose its working scale by.
SETTLING_DAYS = 7
# The bands are the ensemble's, widened, until the model's own errors have been scored for this many hours.
TELLING_HOURS = 10 * HOURS_PER_DAY
# No quantile or mean lies further from the forecast than this many times the largest load ever read.
WIDEST = 1.5

LAYOUT = np.dtype(
    [
        # The first day that has not been learned, and where the timeline began when learning did.
        ("next_day", "i8"),
        ("first_hour", "i8"),
        # The working scale. The unit is relative to the timeline's level, and zero until a load has been learned.
        ("unit", "f8"),
        ("offset", "f8"),
        ("equations", EQUATIONS),
        ("training", TRAINING),
    ],
    align=True,
)


class ExtendedModel(Stateful):
    """The load up to 15 days ahead, from the calendar, the weather, and how the last weeks went.

        z = expected load + what recent residuals say            `expected_load`, `recent_weeks`
        forecast = z as a load + effects                         `weather`
        band² = (the model's own)² + (the weather's)²            `errors`, `weather`

    where z is the demand on the regression's working scale. It learns each midnight, in hindsight, as `days` tells.
    `joining` makes its hours follow on from the ensemble's.

    A load of 100 on working days and 60 at weekends, forecast from a Monday for two weeks:

    >>> from models.naive import SeasonalNaive
    >>> ensemble, model = Ensemble(Timeline(hour=480_096), [SeasonalNaive()]), ExtendedModel(ForecastSpec())
    >>> for hour in range(6 * HOURS_PER_WEEK):
    ...     findings = ensemble.advance(100.0 if hour % HOURS_PER_WEEK < 120 else 60.0)
    ...     model.advance(ensemble)
    >>> model.forecast(ensemble, ensemble.rows, {}, 336)[12::48, FORECAST].round(-1).tolist()
    [100.0, 100.0, 100.0, 60.0, 100.0, 100.0, 60.0]
    """

    name = "extended"
    layout = LAYOUT

    def __init__(self, spec: ForecastSpec) -> None:
        super().__init__()
        self._probabilities = np.array(spec.quantiles)
        # Each quantile of the model's own errors, in expected errors.
        self.quantiles: Singles = starting_quantiles(self._probabilities)
        self._equations, self._training = self.store_apart("equations"), self.store_apart("training")
        self._next_day = self.state["next_day"]

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        return [(self._equations, 0), (self._training, 0)] if (timeline.hour + 1) % HOURS_PER_DAY == 0 else []

    def reset(self) -> None:
        super().reset()
        self.quantiles[:] = starting_quantiles(self._probabilities)

    def advance(self, ensemble: Ensemble) -> None:
        """Learn from the days that have ended since the last call. For a new state, those are the whole history."""
        if ensemble.timeline.hour // HOURS_PER_DAY != self._next_day.item():
            self._learn(ensemble.drivers.demand)

    def forecast(self, ensemble: Ensemble, first_rows: Floats, coming: Mapping[str, Floats], hours: int) -> Floats:
        """The rows of `hours` hours from `timeline.hour` on, of which the first 48 are `first_rows`.

        `coming` has each input's forecast for those hours as it was sent, with NaN where there is none.
        """
        timeline, first_rows = ensemble.timeline, first_rows[:HORIZON].astype(np.float64)
        # Always to the end of the same day, so that no hour's forecast depends on how many are asked for.
        reach = (MOST_DAYS + 2) * HOURS_PER_DAY - timeline.hour % HOURS_PER_DAY
        rows, largest = repeated(first_rows, reach), ensemble.schedule.largest_load
        if self.state["unit"].item():
            own = self._own_rows(ensemble, outlooks(timeline, ensemble.drivers, coming, reach), reach)
            if np.abs(own[:, FORECAST]).max() <= ABSURD * largest:
                rows = self._as_far_as_learned(own, rows, timeline.hour)
        floor = -np.inf if ensemble.intervals.has_exported else 0.0
        rows = joined(first_rows, rows, self._probabilities, floor)
        # On a logarithmic scale, the errors of a load that is mostly off can give absurd quantiles and means.
        middle = rows[HORIZON:, :1]
        rows[HORIZON:] = rows[HORIZON:].clip(middle - WIDEST * largest, middle + WIDEST * largest)
        return rows[:hours]

    # Learning

    def _learn(self, demand: Timeline) -> None:
        state, today = self.state[0], demand.hour // HOURS_PER_DAY
        first_held = (demand.hour - demand.length) // HOURS_PER_DAY
        if not self._can_go_on(demand):
            self._start_afresh(demand)
        first, state["next_day"] = max(int(state["next_day"]), first_held), today
        if not state["unit"] or first >= today:
            return
        loads = demand.padded_loads(demand.hour - min(first, today - REREAD_DAYS) * HOURS_PER_DAY)
        z: Floats = np.empty(len(loads))
        to_scale(loads, state["unit"] * demand.level, state["offset"], z)
        z = z[: len(z) - demand.hour % HOURS_PER_DAY].reshape(-1, HOURS_PER_DAY)

        equations, reread = self._equations[0], np.arange(today - REREAD_DAYS, today) % KEPT_DAYS
        equations["past_days"]["z"][0, reread] = z[-REREAD_DAYS:]
        days = _days_from(demand, first, np.empty(0))
        learn_days(
            equations, self._training[0], self.quantiles, self._probabilities, days, z[first - today :], state["offset"]
        )

    def _can_go_on(self, demand: Timeline) -> bool:
        """Whether the working scale still suits the meter, and no older history has turned up."""
        state = self.state[0]
        is_settled = demand.hour - state["first_hour"] > SETTLING_DAYS * HOURS_PER_DAY
        if not state["unit"] or not is_settled or demand.first_hour < state["first_hour"] - HOURS_PER_WEEK:
            return False
        recent = demand.loads(len(demand.recent_loads))
        is_telling = np.isfinite(recent).sum() >= HOURS_PER_WEEK
        return not is_telling or still_suits(recent, state["unit"] * demand.level, state["offset"])

    def _start_afresh(self, demand: Timeline) -> None:
        self.reset()
        loads = demand.loads(demand.length)
        if not len(recent := loads[np.isfinite(loads)][-SCALE_WEEKS * HOURS_PER_WEEK :]):
            return
        state, equations = self.state[0], self._equations[0][0]
        unit, offset = choose_scale(recent)
        if not still_suits(recent[-len(demand.recent_loads) :], unit, offset):
            unit, offset = choose_scale(recent[-len(demand.recent_loads) :])
        state["unit"], state["offset"], state["first_hour"] = unit / demand.level, offset, demand.first_hour
        equations["expected_load"]["ordinary_error"] = STARTING_ERROR
        equations["recent_weeks"][:, : recent_weeks.FEATURE_COUNT] = recent_weeks.STARTING_WEIGHTS
        errors.start(equations["errors"])

    # Forecasting

    def _own_rows(self, ensemble: Ensemble, inputs: Mapping[str, Outlook], hours: int) -> Floats:
        """The model's own view of all the coming hours, the first 48 included. They end with a day."""
        timeline, learned = ensemble.timeline, self._equations[0][0]["errors"]
        unit, offset = self.state["unit"].item() * timeline.level, self.state["offset"].item()
        air = inputs.get("temperature", Outlook(np.full(hours, np.nan), np.zeros(hours)))
        z, pattern = self._z_under(timeline, air.values)
        demand, swings = to_loads(z, unit, offset), Swings(hours)
        if air.errors.any():
            others = (self._z_under(timeline, air.values + change)[0] for change in Swings.changes(air))
            swings.add(*(to_loads(other, unit, offset) - demand for other in others))
        effects = coming_effects(timeline, ensemble.drivers, inputs, swings)

        days = (timeline.hour + np.arange(hours)) // HOURS_PER_DAY
        sizes = pattern * errors.typical_at(learned, (timeline.hour % HOURS_PER_DAY + np.arange(hours)) / HOURS_PER_DAY)
        bands = to_loads((z[:, None] + sizes[:, None] * self.quantiles).ravel(), unit, offset).reshape(hours, -1)
        kinds = np.array([is_off(timeline.holidays, day) for day in range(days[0], days[-1] + 1)], int)
        gap = unit * learned["gap"][kinds].ravel()[-hours:]

        rows = np.empty((hours, len(self.quantiles) + 2))
        rows[:, FORECAST] = demand + effects + swings.median
        rows[:, 1:MEAN] = rows[:, :1] + swings.widened(bands - demand[:, None], self._probabilities)
        rows[:, MEAN] = demand + effects + swings.mean + gap
        return rows

    def _as_far_as_learned(self, own: Floats, otherwise: Floats, first_hour: int) -> Floats:
        """A young meter has yet to see some hours of the day, and to learn its own errors."""
        state = self._equations[0][0]
        trust = min(state["errors"]["scored"].max() / TELLING_HOURS, 1.0)
        is_known = state["is_known"][(first_hour + np.arange(len(own))) % HOURS_PER_DAY]
        rows: Floats = trust * (own - own[:, :1]) + (1 - trust) * (otherwise - otherwise[:, :1])
        rows += np.where(is_known, own[:, FORECAST], otherwise[:, FORECAST])[:, None]
        return rows

    def _z_under(self, timeline: Timeline, temperatures: Floats) -> tuple[Floats, Floats]:
        """`forecast_days` for the coming hours, if these were their temperatures."""
        z, pattern = forecast_days(
            self._equations[0], _days_from(timeline, timeline.hour // HOURS_PER_DAY, temperatures)
        )
        return z[-len(temperatures) :], pattern[-len(temperatures) :]


def _days_from(timeline: Timeline, first: int, coming_temperatures: Floats) -> Days:
    """The whole days from `first` on that the observed temperatures and then the coming ones cover."""
    past_hours = timeline.hour - (first - expected_load.LEAD_IN_DAYS) * HOURS_PER_DAY
    temperatures = np.concatenate([timeline.temperature_span(past_hours)[:past_hours], coming_temperatures])
    x = expected_load.features_of(first, temperatures, timeline.holidays, timeline.summer_time)
    return Days(first, timeline.holidays, x)
