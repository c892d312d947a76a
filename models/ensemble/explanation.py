"""Questions about an ensemble's latest forecast: what it is made of, and what it would be in other weather.

Both work from the stored state alone, and both change the ensemble, so give them a copy.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.days import day_group
from models.effects.conditions import WEATHER
from models.ensemble.ensemble import Ensemble
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.regression import Regression
from models.regression.features import Group
from models.timeline import NO_HOLIDAYS, Timeline

# Without the regression, the usual load is the mean of like days in so many weeks.
USUAL_WEEKS = 2


def parts_of(ensemble: Ensemble, forecast: Floats) -> dict[str, Floats]:
    """Split the coming hours' `forecast` into parts that add up to it, in the order in which they are shown."""
    timeline, drivers = ensemble.timeline, ensemble.drivers
    drivers.recall_forecasts()
    own_inputs = [name for name in timeline.spec.inputs if name not in WEATHER]
    names = (Group.USUAL, Group.HOLIDAY, Group.TEMPERATURE, Group.SOLAR, Group.WIND, *own_inputs)
    parts = {str(name): np.zeros(len(forecast)) for name in names}

    regressions = (each for each in ensemble.models if isinstance(each, Regression))
    if regression := next((each for each in regressions if ensemble.schedule.models[each.name].ready), None):
        of_demand = regression.explain(drivers.demand)
    else:
        of_demand = _from_like_days(ensemble, forecast)
    for group, values in of_demand.items():
        parts[group] += values

    # The naive forecast is of the load itself, and knows of no effects.
    if (effects := drivers.effects) and len(ensemble.models) > 1:
        columns = effects.parts(timeline)
        for name, values in zip(effects.part_names, columns[1:].T, strict=True):
            parts[name] += values
        parts[Group.USUAL] += (effects.total(timeline, columns) - columns.sum(axis=1))[1:]
    return {**parts, str(Group.RECENT): forecast - sum(parts.values())}


def change_by_temperature(ensemble: Ensemble, degrees: float) -> Floats:
    """How each coming hour's forecast would move, if all the coming temperatures were higher by so many °C."""
    ensemble.drivers.recall_forecasts()
    expected = ensemble.timeline.input("temperature").expected
    before = ensemble.forecast_again()
    expected += degrees
    change: Floats = ensemble.forecast_again() - before
    expected -= degrees
    return change


def _from_like_days(ensemble: Ensemble, forecast: Floats) -> dict[Group, Floats]:
    """The usual load has the usual temperature in it, so the temperature's part is for the departure from that."""
    timeline = ensemble.drivers.demand if len(ensemble.models) > 1 else ensemble.timeline
    hours = timeline.hour + np.arange(len(forecast))
    days, past = (hours // HOURS_PER_DAY).tolist(), timeline.padded_loads(USUAL_WEEKS * HOURS_PER_WEEK)
    ordinary = _like_days_mean(timeline, past, hours, [day_group(NO_HOLIDAYS, day) for day in days])
    actual = _like_days_mean(timeline, past, hours, [day_group(timeline.holidays, day) for day in days])
    usual = np.where(np.isnan(ordinary), forecast, ordinary)
    parts = {Group.USUAL: usual, Group.HOLIDAY: np.nan_to_num(actual - usual)}

    expected = timeline.input("temperature").expected
    if np.isfinite(expected).all():
        temperatures = timeline.temperature_span(len(past))[: len(past)].reshape(-1, HOURS_PER_DAY).mean(axis=0)
        with_weather, coming = ensemble.forecast_again(), expected.copy()
        expected[:] = np.resize(temperatures, len(expected))
        parts[Group.TEMPERATURE] = with_weather - ensemble.forecast_again()
        expected[:] = coming
    return parts


def _like_days_mean(timeline: Timeline, past: Floats, hours: NDArray[np.int64], groups: list[int]) -> Floats:
    """For each of the `hours`: the mean of `past` at its time of day, on the days of its group if there are any."""
    past_hours = timeline.hour - len(past) + np.arange(len(past))
    past_groups = np.array([day_group(timeline.holidays, day) for day in (past_hours // HOURS_PER_DAY).tolist()])
    means = np.full(len(hours), np.nan)
    for k, (hour, group) in enumerate(zip(hours, groups, strict=True)):
        is_same_hour = (past_hours % HOURS_PER_DAY == hour % HOURS_PER_DAY) & np.isfinite(past)
        is_like = is_same_hour & (past_groups == group)
        if is_same_hour.any():
            means[k] = past[is_like if is_like.any() else is_same_hour].mean()
    return means
