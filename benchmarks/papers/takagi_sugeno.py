"""Kim, Park, Jang, Jung and Joo's study on Korea's load of 2017: the mix of rules against each rule alone.

Every day is forecast at the midnight that starts it, by rules fitted on earlier days. A rule alone is the same model
with the other rules out of use. The peak is forecast at 23:00, the last issue for which the day is tomorrow.
"""

import csv
import datetime as dt
import time
from pathlib import Path

import numpy as np

from models.arrays import Floats
from models.takagi_sugeno import TakagiSugeno
from models.takagi_sugeno.inputs import day_class
from models.takagi_sugeno.state import CLASSES, CURVE_PREMISES, CURVE_RULE_COUNT, CURVE_RULES, PEAK_RULES
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import EPOCH_DATE

FIRST_DAY = (dt.date(2017, 1, 1) - EPOCH_DATE).days
LAST_DAY = (dt.date(2017, 12, 31) - EPOCH_DATE).days
HISTORY_HOURS = 106 * HOURS_PER_WEEK
REFIT_DAYS = 28
TIMED_HOURS = 1000
TIMED_REFITS = 10
# The data has no wind or humidity.
PEAK_RULES_SHOWN = PEAK_RULES[: CURVE_RULE_COUNT + 1]


def _read(path: Path) -> tuple[Floats, Floats]:
    """Loads and temperatures, from `HISTORY_HOURS` before the first test day."""
    series = np.full((2, HISTORY_HOURS + (LAST_DAY - FIRST_DAY + 1) * HOURS_PER_DAY + HORIZON), np.nan)
    with path.open() as file:
        for row in csv.DictReader(file):
            moment = dt.datetime.fromisoformat(row["timestamp"])
            at = ((moment.date() - EPOCH_DATE).days - FIRST_DAY) * HOURS_PER_DAY + moment.hour + HISTORY_HOURS
            if 0 <= at < series.shape[1]:
                series[:, at] = float(row["load"] or "nan"), float(row["temperature"] or "nan")
    return series[0], series[1]


def _curves(model: TakagiSugeno, timeline: Timeline) -> Floats:
    """Today by each rule alone, then by all."""
    curves, alone = np.empty((CURVE_RULE_COUNT + 1, HOURS_PER_DAY)), TakagiSugeno()
    for rule in range(CURVE_RULE_COUNT):
        alone.state[:] = model.state
        # A width of zero takes the other rules out of use.
        alone.state["curve_premises"][0, :, np.arange(CURVE_RULE_COUNT) != rule, CURVE_PREMISES] = 0
        alone.forecast(timeline, curves[rule])
    model.forecast(timeline, curves[-1])
    return curves


def _walk(model: TakagiSugeno, timeline: Timeline, loads: Floats, temperatures: Floats) -> tuple[Floats, Floats]:
    """Each day's percentage errors, of the curve and of the peak."""
    curve_errors, peak_errors = [], []
    for at in range(HISTORY_HOURS + (LAST_DAY - FIRST_DAY) * HOURS_PER_DAY):
        timeline.append(loads[at], temperatures[at], temperatures[at + 1 : at + 1 + HORIZON])
        hours = timeline.hour - FIRST_DAY * HOURS_PER_DAY
        if hours >= -1 and hours % HOURS_PER_DAY == HOURS_PER_DAY - 1:
            if (hours + 1) % (REFIT_DAYS * HOURS_PER_DAY) == 0:
                model.fit(timeline)
            tomorrow = model.details(timeline)["tomorrow"]
            peaks = np.array([*(tomorrow["peak_by_rule"][rule] for rule in PEAK_RULES_SHOWN), tomorrow["peak"]], float)
            peak_errors.append(np.abs(peaks / loads[at + 2 : at + 2 + HOURS_PER_DAY].max() - 1))
        elif hours >= 0 and hours % HOURS_PER_DAY == 0:
            curve_errors.append(np.abs(_curves(model, timeline) / loads[at + 1 : at + 1 + HOURS_PER_DAY] - 1).mean(1))
    return 100 * np.array(curve_errors), 100 * np.array(peak_errors)


def _print_table(title: str, rules: tuple[str, ...], errors: Floats, classes: list[int]) -> bool:
    """Print the errors by day class, and say whether the mix beats every rule over the whole year."""
    print(f"\n{title:<24}{'days':>5}" + "".join(f"{name:>13}" for name in (*rules, "mix")))
    scored = np.isfinite(errors).all(1)
    groups = {name: scored & np.equal(classes, index) for index, name in enumerate(CLASSES)} | {"all": scored}
    for name, days in groups.items():
        means = errors[days].mean(0)
        beats = bool(means[-1] < means[:-1].min())
        print(f"{name:<24}{days.sum():>5}" + "".join(f"{mean:>13.2f}" for mean in means), "" if beats else "*")
    return beats


def _print_cost(model: TakagiSugeno, timeline: Timeline) -> None:
    """Print the size of the state, and the processor time of an hour and of a refit."""
    out = np.empty(HORIZON)
    started = time.process_time()
    for _ in range(TIMED_HOURS):
        model.update(timeline)
        model.forecast(timeline, out)
        model.peak(timeline)
    hour_seconds = (time.process_time() - started) / TIMED_HOURS

    model.renewal = 0.0
    started = time.process_time()
    for _ in range(TIMED_REFITS):
        model.fit(timeline)
    refit_seconds = (time.process_time() - started) / TIMED_REFITS
    size = model.layout.itemsize
    print(f"\nState {size} bytes, {hour_seconds * 1e6:.0f} µs an hour, {refit_seconds * 1e3:.0f} ms a refit")


def run(data: Path) -> bool:
    loads, temperatures = _read(data / "korea-2013-2024.csv")
    holidays, met = calendar_of("KR").codes, True
    for form, published in (("default", False), ("published", True)):
        model = TakagiSugeno(published)
        timeline = Timeline(FIRST_DAY * HOURS_PER_DAY - HISTORY_HOURS, HISTORY_HOURS, holidays)
        curves, peaks = _walk(model, timeline, loads, temperatures)
        classes = [day_class(holidays, day, published) for day in range(FIRST_DAY, LAST_DAY + 1)]
        beats = _print_table(f"Curve MAPE, {form}", CURVE_RULES, curves, classes)
        _print_table(f"Peak MAPE, {form}", PEAK_RULES_SHOWN, peaks, classes)
        if not published:
            met = beats
            _print_cost(model, timeline)
    print("\n* The mix is no better than the best single rule")
    print(f"Target, the default curve beats its best single rule over 2017: {'met' if met else 'short'}")
    return met
