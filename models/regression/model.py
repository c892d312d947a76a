"""The regression as a model of a meter's timeline."""

import numpy as np

from models.arrays import Floats
from models.base import Model
from models.pages import Pages
from models.regression import network, recursion
from models.regression.ahead import PART_HOURS
from models.regression.frame import PAST, Frame
from models.regression.scale import choose_scale, fill_gaps, still_suits, to_scale
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

LEAST_READINGS = 36
# Weeks of recent loads that the working scale has to suit.
SCALE_WEEKS = 8


class Regression(Model):
    """Three stages of tracked equations: the expected load, the next steps, and the departure at each lead.

        expected(t) = equation of calendar and weather + occasion        `structure`, `occasions`
        z(t + 1) = z(t) + equation of recent steps                       `steps`, `network`
        z(t + h) = expected(t + h) + equation of recent residuals        `ahead`

    where z is the load on the working `scale`.

    Every reading updates the equations. `fit` trains the network, and checks that the working scale still suits the
    meter; where it does not, or the state is new, everything is learned again from the timeline.

    After de Vilmarest and Goude, "State-Space Models for Online Post-Covid Electricity Load Forecasting Competition",
    and Clements, Hurn and Li, "Forecasting day-ahead electricity load using a multiple equation time series approach".
    """

    name = "regression"
    layout = np.dtype(
        [
            ("equations", recursion.LAYOUT),
            ("network", "f4", (network.WEIGHTS,)),
            ("hour_covariances", recursion.HOUR_COVARIANCES, (HOURS_PER_DAY,)),
            ("part_covariances", "f4", (recursion.PARTS, *recursion.PART_COVARIANCES_SHAPE)),
            ("training", network.TRAINING),
        ],
        align=True,
    )
    input_names = ("temperature",)

    def __init__(self, refit_hours: int = 3 * HOURS_PER_DAY) -> None:
        if refit_hours < 2:
            raise ValueError("refit_hours must be at least 2")
        super().__init__()
        self.refit_hours = refit_hours
        self._equations = self.state["equations"]
        self._weights = self.state["network"][0]
        self._hour_covariances = self.store_apart("hour_covariances", HOURS_PER_DAY)
        self._part_covariances = self.store_apart("part_covariances", recursion.PARTS)
        self._training = self.store_apart("training")
        self._unit = self._equations["unit"]

    def update(self, timeline: Timeline) -> None:
        if self._unit.item():
            self._advance(timeline, timeline.hour, timeline.padded_loads(PAST), timeline.temperature_span(PAST))

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        recursion.forecast_loads(self._equations, timeline.level, out)

    def fit(self, timeline: Timeline) -> None:
        state, loads = self._equations[0], timeline.padded_loads(timeline.length + PAST)
        temperatures = timeline.temperature_span(len(loads))
        recent = loads[np.isfinite(loads)][-SCALE_WEEKS * HOURS_PER_WEEK :]
        has_more_past = timeline.first_hour < state["first_hour"] - HOURS_PER_WEEK
        if state["unit"] and not has_more_past and still_suits(recent, state["unit"] * timeline.level, state["offset"]):
            self._train(timeline, timeline.hour, loads, temperatures)
            self.update(timeline)
        elif len(recent) >= LEAST_READINGS:
            self._start(timeline, recent)
            self._relearn(timeline, loads, temperatures)

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        time_of_day = timeline.hour % HOURS_PER_DAY
        return [(self._hour_covariances, time_of_day), (self._part_covariances, time_of_day // PART_HOURS)]

    def _start(self, timeline: Timeline, recent: Floats) -> None:
        self.reset()
        state = self._equations[0]
        unit, state["offset"] = choose_scale(recent)
        state["unit"], state["first_hour"] = unit / timeline.level, timeline.first_hour
        state["trained_at"], state["ordinary_error"] = timeline.hour - timeline.length, 0.03
        for unknown in ("forecast", "expected", "foreseen", "pending_expected"):
            state[unknown] = np.nan

    def _relearn(self, timeline: Timeline, loads: Floats, temperatures: Floats) -> None:
        """Go through the history as if live, with recorded temperatures for the weather forecast."""
        for end in range(int(np.isfinite(loads).argmax()) + 1, len(loads) + 1):
            hour = timeline.hour - len(loads) + end
            if (len(loads) - end) % (2 * HOURS_PER_WEEK) == 0:
                self._train(timeline, hour, loads[:end], temperatures)
            self._advance(timeline, hour, loads[end - PAST : end], temperatures[end - PAST : end + HORIZON])

    def _advance(self, timeline: Timeline, hour: int, loads: Floats, temperatures: Floats) -> None:
        calendar = timeline.holidays, timeline.summer_time
        time_of_day = (hour - 1) % HOURS_PER_DAY
        covariances = self._hour_covariances[time_of_day], self._part_covariances[time_of_day // PART_HOURS]
        recursion.advance(
            self._equations, *covariances, self._weights, hour, loads, temperatures, *calendar, timeline.level
        )

    def _train(self, timeline: Timeline, hour: int, loads: Floats, temperatures: Floats) -> None:
        """Train the network on `loads`, which end before `hour`."""
        state, known = self._equations[0], np.isfinite(loads)
        usable = np.flatnonzero(known[2:] & known[1:-1] & known[:-2]) + 2
        usable = usable[usable >= known.argmax() + HOURS_PER_WEEK]
        if len(usable) >= HOURS_PER_WEEK:
            z = np.empty(len(loads))
            to_scale(loads, state["unit"] * timeline.level, state["offset"], z)
            fill_gaps(z)
            frame = Frame(hour - len(loads), z, 0.1 * temperatures[: len(z)], timeline.holidays, timeline.summer_time)
            network.train(
                self._training[0],
                self._weights,
                frame,
                usable,
                min(hour - int(state["trained_at"]), 4 * HOURS_PER_WEEK),
            )
            state["trained_at"] = hour
