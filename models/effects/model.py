"""The effects of a meter's inputs: its state, the day's lesson, and the hour's forecast."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from models.arrays import Floats
from models.base import Stateful
from models.days import is_off
from models.effects import first_hours
from models.effects.conditions import (
    FIRST_OWN,
    HABITS,
    IRRADIANCE,
    WEATHER,
    WIND,
    Conditions,
    conditions_of,
    known_values,
    learn_habits,
    sky_of,
)
from models.effects.demand import Demand
from models.effects.features import HOURS_AFTER, HOURS_BEFORE, features_of
from models.effects.fitting import Fit
from models.effects.sun import CLEAR_SKY, Place
from models.pages import Pages
from models.periods import HOURS_PER_DAY
from models.regression.features import Group
from models.regression.scale import LINEAR_UNIT
from models.timeline import Timeline

# A day is compared with those of its kind among the days before it. With it, they are this many.
WINDOW_DAYS = 14
# The handover fades over this share of the meter's age, and at most over so many days.
HANDOVER_SHARE, LONGEST_HANDOVER_DAYS = 0.25, 45
# A level shift beyond this factor is a change of unit. A smaller one is load that was moved, and leaves the panels.
LARGEST_TRANSFER = 4.0
# An effect of this many times the largest load ever read is a failure, after which they are all learned anew.
ABSURD = 10.0

NO_CHANGES: Mapping[str, Floats] = {}
_fit_for = cache(Fit)


class Effects(Stateful):
    """What the inputs other than temperature add to the load. Generation is negative.

        effect(t) = features(t) · coefficients − handover[time of day]        `features`, `fitting`

    The features describe panels, turbines, how the weather feels, and the user's own inputs. The coefficients are
    solved each midnight. When they change, the other models have already learned the old remainder, and the change
    would count twice. So its mean over recent days goes into the `handover`, which fades as they can follow.
    """

    name = "effects"

    def __init__(self, timeline: Timeline) -> None:
        self.input_names = tuple(dict.fromkeys([*WEATHER, *timeline.spec.inputs]))
        self._fit = fit = _fit_for(len(self.input_names))
        self.layout = np.dtype(  # type: ignore[misc]
            [
                ("fit", fit.layout),
                ("habits", HABITS, (len(self.input_names),)),
                # The logarithm of the factor by which the meter's unit has changed since it began.
                ("log_scale", "f8"),
                ("first_hours", first_hours.LAYOUT),
                ("handover", "f8", (HOURS_PER_DAY,)),
                ("sums", "f8", (fit.sum_count,)),
            ],
            align=True,
        )
        super().__init__()
        self._sums, self._habits = self.store_apart("sums"), self.state["habits"][0]
        self._fit_state, self._handover = self.state["fit"][0], self.state["handover"][0]
        self._is_used = self._fit_state["is_used"]
        self.demand = Demand(timeline)
        self.place: Place | None = None

        own_names = [self.input_names[row] for row in fit.input_of]
        part_of = [own if group is Group.OWN else str(group) for group, own in zip(fit.groups, own_names, strict=True)]
        # The names of the columns of `parts`, and by feature and part, whether the one belongs to the other.
        self.part_names = (Group.SOLAR, Group.WIND, Group.TEMPERATURE, *self.input_names[FIRST_OWN:])
        self._belongs = np.equal.outer(part_of, self.part_names)

    @property
    def inputs_in_use(self) -> set[str]:
        """Those that have proved to matter."""
        return {name for name, is_used in zip(self.input_names, self._is_used.tolist(), strict=True) if is_used}

    @property
    def _scale(self) -> float:
        return math.exp(self.state["log_scale"].item())

    def follow_shift(self, factor: float, before: float) -> None:
        """Take a level shift by `factor` in place of one by `before`. Only a change of unit scales the effects."""
        new, old = (math.log(each) * (max(each, 1 / each) > LARGEST_TRANSFER) for each in (factor, before))
        self.state["log_scale"] += new - old
        self.state["first_hours"]["pending"]["hour"] = self.state["first_hours"]["earlier_hours"] = 0

    def advance(self, timeline: Timeline, out: Floats, largest_load: float) -> Floats:
        """Take in the hour that was just appended, add it to `demand`, and fill `out` with the coming effects.

        Returns the coming hours' `parts`.
        """
        if timeline.hour % HOURS_PER_DAY == 0:
            try:
                self._learn_day(timeline)
            # Only numbers near the limits of floating point can do this. The meter goes on, and learns anew.
            except np.linalg.LinAlgError:
                self.reset()
        parts = self.parts(timeline)
        effects = self.total(timeline, parts)
        if not np.abs(effects).max() <= ABSURD * largest_load:
            self.reset()
            parts[:], effects[:] = 0.0, 0.0
        self.demand.effects.append(effects[0])
        self.demand.refresh()
        out[:] = effects[1:]
        return parts[1:]

    def correct_first_hours(self, timeline: Timeline, coming_effects: Floats, forecast: Floats) -> None:
        """After `advance`: move the first hours of the blend's `forecast`."""
        hour, unit = timeline.hour, LINEAR_UNIT * self._scale * self._fit_state["mean_load"]
        if unit and (self.place or self._is_used.any()):
            clear_sky = sky_of(self._habits, self.place, hour - 1, hour + first_hours.REACH_HOURS)[CLEAR_SKY]
            effects = self.demand.effects.recent, coming_effects
            first_hours.correct(self.state["first_hours"], hour, timeline.latest, *effects, clear_sky, unit, forecast)

    def parts(self, timeline: Timeline, changes: Mapping[str, Floats] = NO_CHANGES) -> Floats:
        """A row for the last hour and for each coming one, with a column for each of `part_names`.

        `changes` are added to the coming values of the inputs that they name.
        """
        horizon = timeline.spec.horizon_hours
        if not self._is_used.any():
            return np.zeros((1 + horizon, len(self.part_names)))
        known = known_values(timeline, self.input_names, HOURS_BEFORE + 1, horizon + HOURS_AFTER)
        return self._parts_given(timeline, known, changes)

    def parts_ahead(
        self, timeline: Timeline, coming: Mapping[str, Floats], hours: int, changes: Mapping[str, Floats] = NO_CHANGES
    ) -> Floats:
        """As `parts`, for any number of `hours`, with the values in `coming` in place of those the timeline expects."""
        if not self._is_used.any():
            return np.zeros((1 + hours, len(self.part_names)))
        known = known_values(timeline, self.input_names, HOURS_BEFORE + 1, hours + HOURS_AFTER)
        for ahead, name in zip(known[:, HOURS_BEFORE + 1 :], self.input_names, strict=True):
            ahead[:hours] = coming.get(name, np.nan)
        return self._parts_given(timeline, known, changes)

    def total(self, timeline: Timeline, parts: Floats) -> Floats:
        """The effect of each hour of `parts`."""
        hours = np.arange(timeline.hour - 1, timeline.hour - 1 + len(parts))
        total: Floats = parts.sum(axis=1) - self._scale * self._handover[hours % HOURS_PER_DAY]
        return total

    def response(self, timeline: Timeline, coming_parts: Floats, errors: Mapping[str, Floats]) -> Floats | float:
        """How far off each coming hour would be, if its inputs were off by these `errors`."""
        in_use = self.inputs_in_use
        if not (errors := {name: error for name, error in errors.items() if name in in_use and error.any()}):
            return 0.0
        response: Floats = np.linalg.norm(self.parts(timeline, errors)[1:] - coming_parts, axis=1)
        return response

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        return [(self._sums, 0)] if (timeline.hour + 1) % HOURS_PER_DAY == 0 else []

    def _parts_given(self, timeline: Timeline, known: Floats, changes: Mapping[str, Floats]) -> Floats:
        conditions = self._conditions(timeline, known, timeline.hour - HOURS_BEFORE - 1)
        for name, change in changes.items():
            conditions.values[self.input_names.index(name), HOURS_BEFORE + 1 :][: len(change)] += change
        if changes:
            conditions.values[WIND:FIRST_OWN] = conditions.values[WIND:FIRST_OWN].clip(min=0.0)
            np.maximum(conditions.clear_sky, conditions.values[IRRADIANCE], out=conditions.clear_sky)
        x = features_of(conditions, self._habits, timeline.holidays)
        parts: Floats = x @ (self._scale * self._fit.in_use(self._fit_state)[:, None] * self._belongs)
        return parts

    def _conditions(self, timeline: Timeline, known: Floats, origin: int) -> Conditions:
        return conditions_of(timeline, self.input_names, known, origin, self._habits, self.place)

    def _learn_day(self, timeline: Timeline) -> None:
        hours, today = WINDOW_DAYS * HOURS_PER_DAY, timeline.hour // HOURS_PER_DAY
        known = known_values(timeline, self.input_names, HOURS_BEFORE + hours, HOURS_AFTER)
        learn_habits(self._habits, known[:, HOURS_BEFORE:-HOURS_AFTER].reshape(len(known), WINDOW_DAYS, -1))
        conditions = self._conditions(timeline, known, timeline.hour - hours - HOURS_BEFORE)
        x = features_of(conditions, self._habits, timeline.holidays).reshape(WINDOW_DAYS, HOURS_PER_DAY, -1)
        loads = timeline.padded_loads(hours).reshape(WINDOW_DAYS, -1) / self._scale
        kinds = np.array([_kind_of(timeline, day) for day in range(today - WINDOW_DAYS, today)])

        before = self._fit.in_use(self._fit_state)
        self._fit.learn(self._fit_state, self._sums[0], x, loads, kinds, self._habits["size"])
        age_days = (timeline.hour - timeline.first_hour) / HOURS_PER_DAY
        self._handover *= 1 - 1 / min(max(HANDOVER_SHARE * age_days, 1), LONGEST_HANDOVER_DAYS)
        self._handover += x.mean(axis=0) @ (self._fit.in_use(self._fit_state) - before)


def _kind_of(timeline: Timeline, day: int) -> int:
    """Days are alike if both are off or neither is, and no level shift lies between them."""
    return is_off(timeline.holidays, day) + 2 * sum(hour > day * HOURS_PER_DAY for hour, _ in timeline.shifts)
