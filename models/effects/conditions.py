"""The inputs over a stretch of hours, with a best guess wherever a value is not known.

A guess is the input's usual value at that time of day, plus the fading departure of the last hour that is known. For
irradiance the departure is a ratio. A user's own input also repeats last week's departure, as far as it used to.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, State
from models.effects.sun import CLEAR_SKY, EASTWARD, EQUATORWARD, Place, sky
from models.jit.kernel import borrowing, kernel
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.timeline import Timeline

# The first rows of `Conditions.values`. Any other input follows them, and counts as one of the user's own.
WEATHER = ("temperature", "wind", "humidity", "irradiance")
TEMPERATURE, WIND, HUMIDITY, IRRADIANCE, FIRST_OWN = range(len(WEATHER) + 1)
# In W/m². Under this, a ratio of irradiances says little.
TWILIGHT = 30.0
# The share of the brightest hour on record that is left a day later.
BRIGHTEST_FADE = 0.985
# The days over which an own input's level and size are taken.
LEVEL_DAYS = 365
# How far beyond its range so far an own input is followed, in widths of that range.
LEEWAY = 1.0
# Without irradiance: the share of the clear sky's that comes through on an average day, and how much more does when
# the morning warms by twice as much as usual.
USUAL_CLEARNESS, CLEARNESS_PER_WARMING = 0.65, 0.25
# That warming is from the first of these hours of the day, to an hour between the other two.
DAWN, LATE_MORNING, AFTERNOON = 5, 11, 15

# What is usual for one input.
HABITS = np.dtype(
    [
        ("days", "u2"),
        # By time of day: the mean and the fading record.
        ("usual", "f4", (HOURS_PER_DAY,)),
        ("highest", "f4", (HOURS_PER_DAY,)),
        # For an hour and a week: the running means of a departure times the one that long before, and of its square.
        ("persistence", "f8", (2, 2)),
        # Over the long run: the mean, the root mean square about it, and the range.
        ("level", "f8"),
        ("size", "f8"),
        ("least", "f8"),
        ("most", "f8"),
    ],
    align=True,
)


class Conditions(NamedTuple):
    """Index `t` of each series is the hour `origin + t`."""

    origin: int
    # A row for each input. It is all zero for an input that the meter lacks, but NaN for the temperature.
    values: Floats
    # As `sky_of` gives them.
    clear_sky: Floats
    equatorward: Floats
    eastward: Floats


def known_values(timeline: Timeline, names: tuple[str, ...], past: int, ahead: int) -> Floats:
    """A row for each input, over the last `past` hours and the next `ahead`, with NaN where it is not known."""
    values = np.full((len(names), past + ahead), np.nan)
    for row, name in zip(values, names, strict=True):
        if series := timeline.inputs.get(name):
            row[:past] = series.history.between(timeline.hour - past, timeline.hour)
            row[past:][: len(series.expected)] = series.expected[:ahead]
    return values


def conditions_of(
    timeline: Timeline, names: tuple[str, ...], known: Floats, origin: int, habits: State, place: Place | None
) -> Conditions:
    """Fill in `known`, which is as `known_values` gives it from the hour `origin` on."""
    values, hours = known.copy(), known.shape[1]
    week_ago = np.full(known.shape, np.nan)
    for row in range(FIRST_OWN, len(names)):
        if np.isnan(values[row]).any() and (series := timeline.inputs.get(names[row])):
            week_ago[row] = series.history.between(origin - HOURS_PER_WEEK, origin - HOURS_PER_WEEK + hours)
    _fill(values, week_ago, origin, habits)

    rows = sky_of(habits, place, origin, origin + hours)
    if place and not habits["days"][IRRADIANCE]:
        _guess_irradiance(values, origin, habits, rows[CLEAR_SKY])
    return Conditions(
        origin, values, np.maximum(rows[CLEAR_SKY], values[IRRADIANCE]), rows[EQUATORWARD], rows[EASTWARD]
    )


def sky_of(habits: State, place: Place | None, first: int, stop: int) -> Floats:
    """As `sun.sky`. Without a place, the clear sky is the brightest of recent weeks, and the other rows are zero."""
    if place:
        return sky(place, first, stop)
    rows = np.zeros((3, stop - first))
    rows[CLEAR_SKY] = habits["highest"][IRRADIANCE, np.arange(first, stop) % HOURS_PER_DAY]
    return rows


def learn_habits(habits: State, days: Floats) -> None:
    """`days` has the known values by input, day and time of day. Of those, only the last day is new."""
    for row, (habit, as_known) in enumerate(zip(habits, days, strict=True)):
        values, is_known = as_known.clip(*_bounds(habits, row)), np.isfinite(as_known)
        if not is_known[-1].any():
            continue
        today, counts = values[-1, is_known[-1]], is_known.sum(axis=0)
        if not habit["days"]:
            habit["usual"], habit["least"], habit["most"] = today.mean(), today.min(), today.max()
        habit["days"] = min(habit["days"] + 1, LEVEL_DAYS)
        habit["usual"] = np.where(counts, np.nansum(values, axis=0) / np.maximum(counts, 1), habit["usual"])
        habit["highest"] = np.fmax(BRIGHTEST_FADE * habit["highest"], values[-1])
        departures = np.nan_to_num(values - habit["usual"]).ravel()
        for means, lag in zip(habit["persistence"], (1, HOURS_PER_WEEK), strict=True):
            means += (np.array([departures[lag:], departures[:-lag]]) @ departures[:-lag] - means) / habit["days"]
        habit["level"] += (today.mean() - habit["level"]) / habit["days"]
        square = np.mean((today - habit["level"]) ** 2)
        habit["size"] = math.sqrt(habit["size"] ** 2 + (square - habit["size"] ** 2) / habit["days"])
        habit["least"], habit["most"] = min(habit["least"], today.min()), max(habit["most"], today.max())


@borrowing
@kernel
def _fill(values: Floats, week_ago: Floats, origin: int, habits: State) -> None:
    for row in range(len(values)):
        series, habit, departure = values[row], habits[row], 0.0
        if not habit.days:
            series[:] = np.nan if row == TEMPERATURE else 0.0
            continue
        hourly, weekly = _share_left(habit.persistence[0]), _share_left(habit.persistence[1])
        lowest, highest = _bounds(habits, row)
        for t in range(len(series)):
            usual = float(habit.usual[(origin + t) % HOURS_PER_DAY])
            if math.isfinite(week_ago[row, t]):
                usual += weekly * (week_ago[row, t] - usual)
            unit = max(usual, 0.0) if row == IRRADIANCE else 1.0
            departure *= hourly
            if math.isnan(series[t]):
                series[t] = usual + departure * unit
            elif row != IRRADIANCE or usual > TWILIGHT:
                departure = (series[t] - usual) / unit
            series[t] = min(max(series[t], lowest), highest)


@borrowing
@kernel
def _bounds(habits: State, row: int) -> tuple[float, float]:
    """An own input has no known range. It counts only so far beyond its past, so a wild value does no harm."""
    habit = habits[row]
    if row >= FIRST_OWN and habit.most > habit.least:
        leeway = LEEWAY * (habit.most - habit.least)
        return habit.least - leeway, habit.most + leeway
    return (-np.inf if row == TEMPERATURE or row >= FIRST_OWN else 0.0), np.inf


@borrowing
@kernel
def _share_left(persistence: Floats) -> float:
    return min(max(persistence[0] / persistence[1], 0.0), 1.0) if persistence[1] > 0 else 0.0


@borrowing
@kernel
def _guess_irradiance(values: Floats, origin: int, habits: State, clear_sky: Floats) -> None:
    """The clearer the sky, the more the air warms after dawn."""
    temperature, usual = values[TEMPERATURE], habits[TEMPERATURE].usual
    for t in range(len(clear_sky)):
        midnight = t - (origin + t) % HOURS_PER_DAY
        later = min(max(t + 1, midnight + LATE_MORNING), midnight + AFTERNOON, len(clear_sky) - 1)
        dawn = min(max(midnight + DAWN, 0), later)
        warming = temperature[later] - temperature[dawn]
        usual_warming = usual[(origin + later) % HOURS_PER_DAY] - usual[(origin + dawn) % HOURS_PER_DAY]
        excess = (warming - usual_warming) / max(usual_warming, 1.0) if math.isfinite(warming) else 0.0
        values[IRRADIANCE, t] = clear_sky[t] * min(max(USUAL_CLEARNESS + CLEARNESS_PER_WARMING * excess, 0.2), 1.0)
