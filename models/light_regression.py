"""A regression small enough for a fleet of homes: 3 kB of state.

    z(t) = profile(day group, hour) + tracked equation of recent residuals and temperature

The profile seeks the median. Equations are shared by all hours of the day, kept at a few leads and interpolated.
"""

import math

import numpy as np

from models.base import Model
from models.days import day_group
from models.kernel import Floats, Record, Singles, Stored, kernel
from models.leads import interpolation
from models.regression.frame import above, below, daily_mean, mean
from models.scale import choose_scale, keep_in_range, still_suits, to_load, to_scale
from models.timeline import DAY, HORIZON, WEEK, Holidays, Timeline
from models.tracking import predict, put, track, width

# Up to lead 24 the same hour of the day before is known, and from 25 on it is not.
LEADS = np.array([1, 3, 10, 24, 25, 48])
BELOW, SHARE_ABOVE = interpolation(LEADS)
INPUTS = 14
PAST = WEEK + HORIZON + 2
LAST = PAST - 1
MEMORY_HOURS = 1500.0
ROBUST_PAST = 0.7
PROFILE_DAYS = 21
GROUP_DAYS = 20
LEAST_READINGS = 24

LAYOUT = np.dtype(
    [
        ("unit", "f8"),
        ("offset", "f8"),
        ("scatter", "f4"),
        ("days", "u1", (DAY,)),
        ("profile", "f4", (DAY,)),
        # What Saturdays, and Sundays and holidays, add.
        ("days_off", "f4", (2, DAY)),
        ("equations", "f4", (len(LEADS), width(INPUTS))),
    ],
    align=True,
)


@kernel
def _series(
    state: Record, loads: Floats, origin: int, holidays: Holidays, level: float
) -> tuple[Floats, Floats, Floats]:
    """Loads on the working scale, the profile, and the residuals. A residual fades through a gap."""
    z, usual, residual = np.empty(PAST), np.empty(PAST + HORIZON), np.empty(PAST)
    to_scale(loads, state.unit * level, state.offset, z)
    for first in range(-(origin % DAY), len(usual), DAY):
        group = day_group(holidays, (origin + first) // DAY)
        for hour in range(max(-first, 0), min(len(usual) - first, DAY)):
            usual[first + hour] = state.profile[hour] + (state.days_off[group - 1, hour] if group else 0.0)
    carried = 0.0
    for t in range(PAST):
        residual[t] = carried = z[t] - usual[t] if math.isfinite(z[t]) else 0.95 * carried
        z[t] = usual[t] + carried
    return z, usual, residual


@kernel
def _issue_inputs(residual: Floats, last: int, x: Singles) -> None:
    at = put(x, 0, (0.02, 0.5 * residual[last], 0.3 * residual[last - 1], 0.3 * mean(residual, last, 6)))
    put(x, at, (0.3 * mean(residual, last, DAY), 0.3 * mean(residual, last, WEEK)))


@kernel
def _target_inputs(z: Floats, usual: Floats, residual: Floats, heat: Floats, last: int, t: int, x: Singles) -> None:
    back = DAY if t - last <= DAY else 2 * DAY
    at = put(x, 6, (0.3 * residual[t - back], 0.3 * daily_mean(residual, t - back), 0.2 * residual[t - WEEK]))
    # Further out this swings with the time of day, and its coefficient could not be interpolated between leads.
    to_last = z[last] - usual[t] if t - last < LEADS[2] else 0.0
    at = put(x, at, (0.2 * residual[last - DAY], 0.2 * to_last, 0.1 * (mean(z, last, DAY) - usual[t])))
    now, then = heat[t], (heat[last] + heat[t - back]) / 2 if t - last > 3 else heat[last]
    put(x, at, (0.01 * (below(now, 15.0) - below(then, 15.0)), 0.01 * (above(now, 18.0) - above(then, 18.0))))


@kernel
def _learn_profile(state: Record, hour: int, group: int, residual: float) -> None:
    state.days[hour] = min(state.days[hour] + 1, PROFILE_DAYS)
    state.scatter += (abs(residual) - state.scatter) / (DAY * state.days[hour])
    change = residual if state.days[hour] == 1 else min(max(residual, -2 * state.scatter), 2 * state.scatter)
    state.profile[hour] += change / state.days[hour]
    if group and state.days[hour] > 1:
        state.days_off[group - 1, hour] += change / GROUP_DAYS


@kernel
def _learn(stored: Stored, loads: Floats, heat: Floats, origin: int, holidays: Holidays, level: float) -> None:
    state, hour = stored[0], origin + LAST
    z, usual, residual = _series(state, loads, origin, holidays, level)
    x = np.empty(INPUTS, np.float32)
    for lead in range(len(LEADS) if state.days[hour % DAY] > 1 else 0):
        last = LAST - LEADS[lead]
        if math.isfinite(loads[last]):
            _issue_inputs(residual, last, x)
            _target_inputs(z, usual, residual, heat, last, LAST, x)
            track(state.equations[lead], x, residual[LAST], MEMORY_HOURS, ROBUST_PAST, 0.0)
    _learn_profile(state, hour % DAY, day_group(holidays, hour // DAY), residual[LAST])


@kernel
def _forecast(
    stored: Stored, loads: Floats, heat: Floats, origin: int, holidays: Holidays, level: float, out: Floats
) -> None:
    state = stored[0]
    z, usual, residual = _series(state, loads, origin, holidays, level)
    x = np.empty(INPUTS, np.float32)
    _issue_inputs(residual, LAST, x)
    for k in range(len(out)):
        _target_inputs(z, usual, residual, heat, LAST, PAST + k, x)
        lower, upper = predict(state.equations[BELOW[k]], x), predict(state.equations[BELOW[k] + 1], x)
        out[k] = usual[PAST + k] + lower + SHARE_ABOVE[k] * (upper - lower)
    keep_in_range(out, z)
    for k in range(len(out)):
        out[k] = to_load(out[k], state.unit * level, state.offset)


class LightRegression(Model):
    """`fit` only checks that the working scale suits the meter, and learns again from the timeline if not."""

    name = "light-regression"
    layout = LAYOUT
    refit_hours = WEEK

    def __init__(self) -> None:
        super().__init__()
        self._unit = self.state["unit"]

    def update(self, timeline: Timeline) -> None:
        if self._unit[0] and math.isfinite(timeline.latest):
            loads, heat = timeline.padded_loads(PAST), timeline.temperature_span(PAST)
            _learn(self.state, loads, heat, timeline.hour - PAST, timeline.holidays, timeline.level)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        if self._unit[0]:
            loads, heat = timeline.padded_loads(PAST), timeline.temperature_span(PAST)
            _forecast(self.state, loads, heat, timeline.hour - PAST, timeline.holidays, timeline.level, out)
        else:
            out[:] = np.nan

    def fit(self, timeline: Timeline) -> None:
        state, loads = self.state[0], timeline.padded_loads(min(timeline.length, 8 * WEEK) + PAST)
        known = np.flatnonzero(np.isfinite(loads[PAST:])) + PAST
        if state["unit"] and still_suits(loads, state["unit"] * timeline.level, state["offset"]):
            self.update(timeline)
        elif len(known) >= LEAST_READINGS:
            self.state.view(np.uint8)[:] = 0
            unit, state["offset"] = choose_scale(loads)
            state["unit"] = unit / timeline.level
            heat = timeline.temperature_span(len(loads))
            for first in (known + 1 - PAST).tolist():
                origin, span = timeline.hour - len(loads) + first, slice(first, first + PAST)
                _learn(self.state, loads[span], heat[span], origin, timeline.holidays, timeline.level)
