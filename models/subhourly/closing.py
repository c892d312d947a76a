"""Closing an interval: its load is judged, learned from and kept.

The forecasts that it is compared with are made here, from the state as it was before. Each lead keeps one of them at a
time, since forecasts that overlap would tell much the same.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State, Stored
from models.jit.kernel import kernel
from models.numerics.tracking import track
from models.quantiles import learn_quantiles
from models.subhourly.curve import curves_at, in_errors, index_of
from models.subhourly.errors import learn_error
from models.subhourly.leads import LATER_COUNT, at_lead, base_at, forecast_at, origin_at, unread_count
from models.subhourly.screening import bears_out, has_dropped_out, is_faulty, is_wild, jump_limit, note_load
from models.subhourly.state import HELD, KNOTS, PAST_HOURS, READ, UNREAD
from models.subhourly.step import forecast_step, learn_step

# The memory of the equation in days, and of `excess` and `bias` in errors.
EQUATION_DAYS, EXCESS_ERRORS, BIAS_ERRORS = 60, 400, 2000
# Their starting values count as this many errors, and one error as at most this many expected ones.
STARTING_EXCESS_ERRORS, STARTING_BIAS_ERRORS, LARGEST_SURPRISE = 20, 200, 12.0
# The mean of a spiky load owes much to its rare large errors.
LARGEST_IN_BIAS = 40.0
# Errors come several times an hour, and in runs.
QUANTILE_SPEED = 0.5
# No load is larger. Sums of a few such still fit in single precision.
LARGEST_LOAD = 1e36


@kernel
def take(
    stored: Stored,
    hours: Stored,
    slots: Stored,
    parts: Stored,
    pending: Stored,
    weights: Floats,
    leads: Stored,
    quantiles: Singles,
    probabilities: Floats,
    load: float,
    is_screened: bool,
) -> bool:
    """Close the interval at `core.position`, and say whether its load was used."""
    core, per_hour, status = stored[0], len(weights), READ if abs(load) <= LARGEST_LOAD else UNREAD
    position, hour = core.position, core.position // per_hour
    slot, before = slots[position % len(slots)], slots[(position - 1) % len(slots)]
    if status == READ and core.hour:
        # 1. The forecast. Without a load in the last hours the step is of no use, and `forecast_at` leaves it out.
        x, unread = np.empty(LATER_COUNT), unread_count(core, slots, len(leads))
        step = forecast_step(core, hours, slots, parts, weights, position - unread)
        offset, floor = step.offset if unread < len(leads) else 0.0, -np.inf if core.has_exported else 0.0
        origin = origin_at(core, hours, slots, weights, position - unread, step.forecast, offset, x)
        forecast = max(forecast_at(core, hours, slots, weights, leads, origin, unread, x)[0], floor)

        # 2. The verdict, also on the interval before if that was kept out.
        curve = base_at(core, hours, slots, weights, position, x)[0]
        is_held = is_screened and is_faulty(core, slot, per_hour, load, forecast, curve)
        limit = jump_limit(core, hour)
        has_jumped = abs(load - forecast) > limit
        if is_held:
            status = HELD
        elif has_jumped and before.status == HELD and bears_out(np.float64(before.load), load, forecast):
            before.status = READ

        # 3. The equations learn only from an ordinary interval that the hourly forecast reaches.
        is_reached = index_of(core, hour) == hour - core.hour + PAST_HOURS
        if is_reached and not (is_held or has_jumped or offset):
            for ahead in range(len(leads)):
                issued = pending[ahead]
                if unread == 0 and position % leads[ahead].period == 0:
                    coming, base, scale = forecast_at(core, hours, slots, weights, leads, origin, ahead, x)
                    issued.position, issued.forecast = position + ahead, max(coming, floor)
                    issued.base, issued.scale = base, scale
                    for i in range(LATER_COUNT):
                        issued.x[i] = x[i] if ahead else 0.0
                if issued.position == position:
                    _learn_lead(core, leads[ahead], issued, quantiles, probabilities, load, len(slots))
            if unread == 0:
                learn_step(core, hours, slots, parts, step, load)
        if unread == 0 and not is_held:
            learn_error(core, hour, per_hour, min(abs(load - forecast), limit))
        note_load(core, per_hour, load, load - forecast, is_held)
    slot.load, slot.status = 0.0 if status == UNREAD else load, status
    core.position, core.screen.is_on = position + 1, is_screened
    return status == READ


@kernel
def correct(stored: Stored, hours: Stored, slots: Stored, weights: Floats, position: int, load: float) -> None:
    """Set the load of a closed interval, if the ring still has it at its own time of day."""
    core, slot, hour = stored[0], slots[position % len(slots)], position // len(weights)
    if not 0 < core.position - position <= len(slots) or hour < core.moved_at:
        return
    if not abs(load) <= LARGEST_LOAD:
        slot.status = UNREAD
    # A load is no better or worse for being sent again.
    elif slot.status == UNREAD or slot.load != np.float32(load):
        curve = curves_at(core, hours, weights, position)[0]
        is_odd = is_wild(core, hour, load, curve) or has_dropped_out(core, hour, load, curve)
        slot.load, slot.status = load, HELD if is_odd and core.screen.is_on and core.hour else READ


@kernel
def _learn_lead(
    core: State, lead: State, issued: State, quantiles: Singles, probabilities: Floats, load: float, per_day: int
) -> None:
    """Learn from a forecast whose interval has come."""
    error, scale = np.float64(np.float32(load) - issued.forecast), np.float64(issued.scale)
    if not scale > 0:
        return
    # The bands learn at the nearer knot.
    row = lead.below + (lead.share_above > 0.5)
    stretch = 1 + at_lead(core.excess, lead)
    learn_quantiles(quantiles[row], probabilities, error, stretch * scale, QUANTILE_SPEED)
    if error != 0:
        core.scored[row] = scored = min(core.scored[row] + 1, BIAS_ERRORS)
        surprise = min(max(error / (stretch * scale), -LARGEST_IN_BIAS), LARGEST_IN_BIAS)
        core.bias[row] += (surprise - core.bias[row]) / (scored + STARTING_BIAS_ERRORS)
        surprise = min(abs(surprise), LARGEST_SURPRISE)
        gain = 1 / min(scored + STARTING_EXCESS_ERRORS, EXCESS_ERRORS)
        core.excess[row] = max(core.excess[row] + (1 + core.excess[row]) * gain * (surprise - 1), -0.9)

    if lead.below:
        raw, x, first = np.zeros(KNOTS * LATER_COUNT), np.empty(KNOTS * LATER_COUNT, np.float32), lead.below - 1
        for i in range(LATER_COUNT):
            raw[first * LATER_COUNT + i] = (1 - lead.share_above) * issued.x[i]
            raw[(first + 1) * LATER_COUNT + i] = lead.share_above * issued.x[i]
        target = load - issued.base
        unit = in_errors(raw, math.sqrt(stretch * scale * max(core.errors.typical, scale / 4)), target, x)
        track(core.later_equation, x, target / unit, float(EQUATION_DAYS * per_day), 1.0, 0.0)
