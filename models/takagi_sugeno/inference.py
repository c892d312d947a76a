"""A forecast: from the rules and their inputs to the coming days' curves and tomorrow's peak.

The paper forecasts tomorrow at midnight. At any other hour, today's curve is forecast first and corrected by the
readings so far. It is then the day before for tomorrow, and tomorrow is for the day after.
"""

import math

import numpy as np

from models.arrays import Floats, State, Stored
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.takagi_sugeno.inputs import (
    BASE,
    CURVE_INPUTS_SHAPE,
    INPUT,
    NO_DAY,
    PEAK_INPUTS_SHAPE,
    PREMISE,
    SPARE_ROW,
    PastFields,
    PastLoads,
    curve_inputs,
    day_class,
    peak_inputs,
    read_day,
)
from models.takagi_sugeno.premises import rule_weights
from models.takagi_sugeno.state import (
    CURVE_PREMISES,
    CURVE_RULE_COUNT,
    DAY_BEFORE,
    GAIN_STEP,
    HIGHEST,
    LOWEST,
    MEAN,
    PEAK_RULE_COUNT,
)
from models.timeline import HOURS_PER_DAY, Holidays

# Today, tomorrow and the day after. The window of a year ago serves no more.
MOST_DAYS = 3


@kernel
def forecast_loads(stored: Stored, fields: PastFields, holidays: Holidays, out: Floats) -> None:
    """Fill `out` with the loads of the coming hours."""
    past = PastLoads(*fields)
    hours_today = past.end % HOURS_PER_DAY
    day_count = (hours_today + len(out) - 1) // HOURS_PER_DAY + 1
    if day_count > MOST_DAYS:
        raise ValueError("the rules forecast no further than the day after tomorrow")
    curves = np.empty(day_count * HOURS_PER_DAY)
    weights = np.empty((day_count, CURVE_RULE_COUNT))
    z = np.empty((CURVE_RULE_COUNT, CURVE_PREMISES))
    _forecast_days(stored[0], past, holidays, curves, weights, z)
    for lead in range(len(out)):
        out[lead] = past.unit * curves[hours_today + lead]


@kernel
def forecast_peak(
    stored: Stored,
    fields: PastFields,
    temperatures: Floats,
    holidays: Holidays,
    curve_weights: Floats,
    peak_weights: Floats,
    rule_peaks: Floats,
) -> float:
    """Tomorrow's peak, or the top of its curve if no rule of the peak has an input.

    The last three arrays are filled with the workings: θ for today's and tomorrow's curve, θ for the peak, and each
    rule's own scaled peak.
    """
    state = stored[0]
    past = PastLoads(*fields)
    today = past.end // HOURS_PER_DAY
    curves = np.empty(2 * HOURS_PER_DAY)
    z = np.empty((CURVE_RULE_COUNT, CURVE_PREMISES))
    eve, floor, ceiling = _forecast_days(state, past, holidays, curves, curve_weights, z)

    inputs = np.empty(PEAK_INPUTS_SHAPE)
    peak_inputs(state, temperatures, today, today + 1, eve, z, inputs)
    peak = _mix_peaks(state, day_class(holidays, today + 1, state.published), inputs, peak_weights, rule_peaks)
    if not math.isfinite(peak):
        peak = -np.inf
        for hour in range(HOURS_PER_DAY, 2 * HOURS_PER_DAY):
            peak = max(peak, curves[hour])
    return past.unit * min(max(peak, floor), ceiling)


@kernel
def _forecast_days(
    state: State, past: PastLoads, holidays: Holidays, curves: Floats, weights: Floats, z: Floats
) -> tuple[int, float, float]:
    """Fill `curves` with the scaled loads of the days from today on, and a row of `weights` with each day's θ.

    `z` is left with the last day's premise variables. Returns that day's eve, and the limits that were kept to.
    """
    today = past.end // HOURS_PER_DAY
    x = np.empty(CURVE_INPUTS_SHAPE)
    weighted_x = np.empty(CURVE_RULE_COUNT * HOURS_PER_DAY)
    eve, floor, ceiling = NO_DAY, np.nan, np.nan
    for ahead in range(len(weights)):
        curve = curves[ahead * HOURS_PER_DAY : (ahead + 1) * HOURS_PER_DAY]
        class_index = day_class(holidays, today + ahead, state.published)
        eve = curve_inputs(past, curves, holidays, today + ahead, state.published, x, z)
        has_rules = rule_weights(state.curve_premises[class_index], z, weights[ahead])
        for hour in range(HOURS_PER_DAY):
            curve[hour] = 0.0 if has_rules else state.usual[hour]
        _mix_curves(state, class_index, x, weights[ahead], weighted_x, curve)
        if ahead == 0:
            readings = x[SPARE_ROW]
            read_day(past, today, readings)
            _correct_by_readings(state, readings, curve)
            floor, ceiling = _limits(state, readings, z)
        for hour in range(HOURS_PER_DAY):
            curve[hour] = min(max(curve[hour], floor), ceiling)
    return eve, floor, ceiling


@borrowing
@vector_kernel
def _mix_curves(state: State, class_index: int, x: Floats, weights: Floats, weighted_x: Floats, curve: Floats) -> None:
    """Add Σ θ (A x + B) to `curve`. `weighted_x` is room for every rule's θ x, so that an hour is one long product."""
    matrices = state.matrices[class_index]
    steps = state.steps[class_index]
    intercepts = state.intercepts[class_index]
    for rule in range(CURVE_RULE_COUNT):
        weight = weights[rule]
        for hour in range(len(curve)):
            weighted_x[rule * HOURS_PER_DAY + hour] = weight * steps[rule] * x[rule, hour] if weight > 0 else 0.0
            curve[hour] += weight * intercepts[rule, hour]
    for hour in range(HOURS_PER_DAY):
        row = matrices[hour]
        total = 0.0
        for column in range(len(weighted_x)):
            total += np.int32(row[column]) * weighted_x[column]
        curve[hour] += total


@borrowing
@kernel
def _correct_by_readings(state: State, readings: Floats, curve: Floats) -> None:
    """Put today's readings into its curve, and carry each one's surprise over to the later hours."""
    gains = state.gains
    for hour in range(HOURS_PER_DAY):
        surprise = readings[hour] - curve[hour]
        if math.isfinite(surprise):
            row = gains[hour]
            step = GAIN_STEP * surprise
            for later in range(hour, HOURS_PER_DAY):
                curve[later] += step * row[later]


@borrowing
@kernel
def _limits(state: State, readings: Floats, z: Floats) -> tuple[float, float]:
    """The range of the loads seen, widened either way by its own size or the load's, but not across zero."""
    low, high = float(state.lowest), float(state.highest)
    for hour in range(HOURS_PER_DAY):
        if math.isfinite(readings[hour]):
            low = min(low, readings[hour])
            high = max(high, readings[hour])
    if math.isfinite(z[DAY_BEFORE, MEAN]):
        low = min(low, z[DAY_BEFORE, LOWEST])
        high = max(high, z[DAY_BEFORE, HIGHEST])
    margin = max(high - low, max(high, -low))
    return 0.0 if low >= 0 else low - margin, high + margin


@kernel
def _mix_peaks(state: State, class_index: int, inputs: Floats, weights: Floats, rule_peaks: Floats) -> float:
    """Σ θ (base + slope × input + intercept), or NaN without a rule. Its terms go to the last two arrays."""
    premises = state.peak_premises[class_index]
    lines = state.peak_lines[class_index]
    z = np.empty((PEAK_RULE_COUNT, 1))
    for rule in range(PEAK_RULE_COUNT):
        z[rule, 0] = inputs[PREMISE, rule]
    has_rules = rule_weights(premises, z, weights)
    peak = 0.0
    for rule in range(PEAK_RULE_COUNT):
        rule_peaks[rule] = np.nan
        width = premises[rule, 1]
        if width > 0 and math.isfinite(z[rule, 0]):
            slope, intercept = lines[rule, 0], lines[rule, 1]
            rule_peaks[rule] = inputs[BASE, rule] + slope * inputs[INPUT, rule] + intercept
            peak += weights[rule] * rule_peaks[rule]
    return peak if has_rules else np.nan
