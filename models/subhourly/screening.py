"""Keep faulty intervals from the forecast and from what is learned, without waiting for the verdict on their hour.

    wild      several times the meter's record, or a device's "no value"    kept out until an hour of it is sound
    dropout   near zero, far below any hour of the last week                likewise
    jump      far from the forecast and the curve, on a steady meter        kept out unless the next load bears it out

Dropouts and jumps that come often are the meter's way, and so is a jump at the same time as yesterday's.
"""

from models.arrays import State
from models.jit.kernel import kernel
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.subhourly.errors import expected_error
from models.subhourly.state import HELD

WILD_RECORDS = 4.0
# What devices send for "no value", of either sign. Within this many expected errors of the forecast, it is a load.
SENTINELS, FAR_ERRORS = (999.0, 9999.0, 99999.0, 999999.0, 32767.0, 32768.0, 65535.0), 4.0
# A load bears out the one before if it lies this many times as far from the forecast: a step, or a ramp that goes on.
BEARS_OUT_FROM, BEARS_OUT_UNTIL = 0.5, 5.0
# A dropout is below these shares of the meter's size, of its smallest hour, and of the curve.
NEAR_ZERO, OF_SMALLEST, OF_CURVE = 0.02, 0.25, 0.1
# A jump is beyond this many expected errors, this many times the record error, and this share of the meter's size.
JUMP_ERRORS, JUMP_RECORDS, JUMP_SIZE = 12.0, 1.25, 0.12
# A meter whose typical error is above this share of its size is erratic, as a home is, and makes no jumps.
ERRATIC = 0.08
# Runs are often if their fading count passes this, which takes two a day.
OFTEN = 20.0
# Records and that count fade over this many hours.
FADING_HOURS = 10 * HOURS_PER_DAY
# After this many hours, any fault is how the meter is now.
LONGEST_HELD_HOURS = HOURS_PER_WEEK


@kernel
def jump_limit(core: State, hour: int) -> float:
    """The error beyond which a load has jumped."""
    size = core.week.size
    if core.errors.typical > ERRATIC * size or size == 0:
        return 1e300
    return float(
        max(JUMP_ERRORS * expected_error(core, hour), JUMP_RECORDS * core.screen.record_error, JUMP_SIZE * size)
    )


@kernel
def bears_out(before: float, load: float, forecast: float) -> bool:
    return before != forecast and BEARS_OUT_FROM <= (load - forecast) / (before - forecast) <= BEARS_OUT_UNTIL


@kernel
def is_wild(core: State, hour: int, load: float, forecast: float) -> bool:
    if abs(load) in SENTINELS and abs(load - forecast) > FAR_ERRORS * expected_error(core, hour):
        return True
    record = max(core.screen.record_load, core.week.largest, abs(forecast))
    return bool(core.week.size > 0 and abs(load) > WILD_RECORDS * record)


@kernel
def has_dropped_out(core: State, hour: int, load: float, curve: float) -> bool:
    # A meter that exports passes through zero, and seldom hits it.
    if core.has_exported and (load != 0 or abs(curve) < FAR_ERRORS * expected_error(core, hour)):
        return False
    return bool(abs(load) < min(NEAR_ZERO * core.week.size, OF_SMALLEST * core.week.smallest, OF_CURVE * abs(curve)))


@kernel
def is_faulty(core: State, slot: State, per_hour: int, load: float, forecast: float, curve: float) -> bool:
    """Judge the interval at `core.position`, and count the runs. `slot` still has yesterday's."""
    screen, week, hour = core.screen, core.week, core.position // per_hour
    if screen.held >= LONGEST_HELD_HOURS * per_hour:
        return False
    if is_wild(core, hour, load, forecast):
        return True
    error, limit = abs(load - forecast), jump_limit(core, hour)
    is_dropout = has_dropped_out(core, hour, load, curve)
    is_jump = min(error, abs(load - curve)) > limit and not bears_out(screen.last, load, forecast)
    if not (is_dropout or is_jump) or screen.runs > OFTEN:
        screen.runs += is_dropout and abs(screen.last) > NEAR_ZERO * week.size
        return False
    if not screen.held:
        if slot.status == HELD and abs(load - slot.load) < error / 2 and not is_dropout:
            screen.record_error = error
            return False
        screen.runs += 1
    return True


@kernel
def note_load(core: State, per_hour: int, load: float, error: float, is_held: bool) -> None:
    screen, kept = core.screen, 1 - 1 / (FADING_HOURS * per_hour)
    screen.last, screen.held = load, screen.held + 1 if is_held else 0
    screen.runs *= kept
    if not is_held:
        screen.record_load = max(kept * screen.record_load, abs(load))
        counted = min(abs(error), jump_limit(core, core.position // per_hour))
        screen.record_error = max(kept * screen.record_error, counted)
