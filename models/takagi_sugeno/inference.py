"""From the rules to the coming days' curves and tomorrow's peak."""

import math

import numpy as np

from models.arrays import Floats, State, Stored
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.takagi_sugeno.inputs import BASE, INPUT, PREMISE, Past, curve_inputs, day_class, peak_inputs, read_day
from models.takagi_sugeno.premises import weigh
from models.takagi_sugeno.state import CURVE_PREMISES, GAIN_STEP, HIGHEST, LAGGED, LOWEST, MEAN, RULES
from models.timeline import HOURS_PER_DAY, Holidays

# The horizon reaches into the day after tomorrow.
DAYS = 3
# The rows of a report: each rule's weight in each day's curve, its weight in the peak, and its own peak.
PEAK_WEIGHTS, PEAK_OUTPUTS = DAYS, DAYS + 1
REPORT_SHAPE = DAYS + 2, RULES


@borrowing
@vector_kernel
def _combine(state: State, index: int, x: Floats, weights: Floats, weighted: Floats, curve: Floats) -> None:
    """Add Σ θ (A x + B) to `curve`. `weighted` is room for every rule's θ x, so that an hour is one long product."""
    matrices, intercepts, steps = state.matrices[index], state.intercepts[index], state.steps[index]
    for rule in range(LAGGED):
        weight = weights[rule]
        for hour in range(len(curve)):
            weighted[rule * HOURS_PER_DAY + hour] = weight * steps[rule] * x[rule, hour] if weight > 0 else 0.0
            curve[hour] += weight * intercepts[rule, hour]
    for hour in range(HOURS_PER_DAY):
        row, total = matrices[hour], 0.0
        for source in range(len(weighted)):
            total += np.int32(row[source]) * weighted[source]
        curve[hour] += total


@borrowing
@kernel
def _complete(state: State, readings: Floats, curve: Floats) -> None:
    """Put today's readings into its curve, and carry each one's surprise over to the later hours."""
    gains = state.gains
    for hour in range(HOURS_PER_DAY):
        surprise = readings[hour] - curve[hour]
        if math.isfinite(surprise):
            row, step = gains[hour], GAIN_STEP * surprise
            for later in range(hour, HOURS_PER_DAY):
                curve[later] += step * row[later]


@borrowing
@kernel
def _limits(state: State, readings: Floats, z: Floats) -> tuple[float, float]:
    """The range of the loads seen, widened either way by its own size or the load's, but not across zero."""
    low, high = float(state.lowest), float(state.highest)
    for hour in range(HOURS_PER_DAY):
        if math.isfinite(readings[hour]):
            low, high = min(low, readings[hour]), max(high, readings[hour])
    if math.isfinite(z[0, MEAN]):
        low, high = min(low, z[0, LOWEST]), max(high, z[0, HIGHEST])
    margin = max(high - low, max(high, -low))
    return 0.0 if low >= 0 else low - margin, high + margin


@kernel
def _peak(state: State, index: int, inputs: Floats, report: Floats) -> float:
    z, lines, peak = np.empty((RULES, 1)), state.peak_lines[index], 0.0
    for rule in range(RULES):
        z[rule, 0] = inputs[PREMISE, rule]
    has_rules = weigh(state.peak_premises[index], z, report[PEAK_WEIGHTS])
    for rule in range(RULES):
        report[PEAK_OUTPUTS, rule] = np.nan
        if state.peak_premises[index, rule, 1] > 0 and math.isfinite(z[rule, 0]):
            report[PEAK_OUTPUTS, rule] = inputs[BASE, rule] + lines[rule, 0] * inputs[INPUT, rule] + lines[rule, 1]
            peak += report[PEAK_WEIGHTS, rule] * report[PEAK_OUTPUTS, rule]
    return peak if has_rules else np.nan


@kernel
def infer(
    stored: Stored,
    recent: Floats,
    year_ago: Floats,
    year_ago_day: int,
    first_day: int,
    end: int,
    unit: float,
    temperatures: Floats,
    holidays: Holidays,
    out: Floats,
    report: Floats,
) -> float:
    """Fill `out` with the loads from hour `end` on. Returns tomorrow's peak, or NaN if `temperatures` is empty."""
    state, past, today, now = (
        stored[0],
        Past(recent, year_ago, year_ago_day, first_day, end, unit),
        end // HOURS_PER_DAY,
        end % HOURS_PER_DAY,
    )
    ahead, x, z = (
        np.empty(DAYS * HOURS_PER_DAY),
        np.empty((LAGGED + 1, HOURS_PER_DAY)),
        np.empty((LAGGED, CURVE_PREMISES)),
    )
    weighted, low, high, peak = np.empty(LAGGED * HOURS_PER_DAY), np.nan, np.nan, np.nan
    for k in range(max((now + len(out) - 1) // HOURS_PER_DAY + 1, 2)):
        index, curve = (
            day_class(holidays, today + k, state.published),
            ahead[k * HOURS_PER_DAY : (k + 1) * HOURS_PER_DAY],
        )
        latest = curve_inputs(past, ahead, holidays, today + k, state.published, x, z)
        has_rules = weigh(state.curve_premises[index], z, report[k, :LAGGED])
        for hour in range(HOURS_PER_DAY):
            curve[hour] = 0.0 if has_rules else state.usual[hour]
        _combine(state, index, x, report[k], weighted, curve)
        if k == 0:
            read_day(past, today, x[LAGGED])
            _complete(state, x[LAGGED], curve)
            low, high = _limits(state, x[LAGGED], z)
        top = -np.inf
        for hour in range(HOURS_PER_DAY):
            curve[hour] = min(max(curve[hour], low), high)
            top = max(top, curve[hour])
        if k == 1 and len(temperatures):
            inputs = np.empty((3, RULES))
            peak_inputs(state, temperatures, today, today + 1, latest, z, inputs)
            peak = _peak(state, index, inputs, report)
            peak = min(max(peak, low), high) if math.isfinite(peak) else top
    for k in range(len(out)):
        out[k] = unit * ahead[now + k]
    return unit * peak
