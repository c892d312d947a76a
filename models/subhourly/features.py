"""The features of the sub-hourly equations.

A *step* is the change from one interval to the next. The *curve* runs smoothly through the hourly forecast, the *gap*
is how far a load lies above it, and a *miss* is how much a step exceeds the curve's.

Every feature is in the load's unit, as is what the equations forecast. So the coefficients are pure numbers, and hold
whatever the meter's size.
"""

from typing import NamedTuple

from models.regression.features import PER_ONE, RECENT, TEMPERATURE, USUAL, Feature, FeatureTable


class StepTerms(NamedTuple):
    """What is known of the step into the next interval. Numbered terms are that many intervals before it."""

    curve_step: float
    curve_step_after: float
    gap: float
    # The same of the curve that was forecast on the day before.
    earlier_step: float
    earlier_gap: float
    step_1: float
    step_2: float
    step_3: float
    step_4: float
    # The mean step at this time of day: on the last few days, and on days of the same group.
    recent: float
    recent_1: float
    recent_after: float
    usual: float
    usual_1: float
    usual_2: float
    usual_after: float
    # The mean miss at this time of day.
    miss: float
    group_miss: float
    weekday_miss: float
    recent_miss: float
    # The step in the hour's learned shape.
    shape_step: float
    group_shape_step: float
    # The next interval's expected error, and its mean over all times.
    scale: float
    typical: float
    # Pure numbers: the last load above the week's mean, in mean deviations, and the logarithm of scale over typical.
    height: float
    unrest: float
    persistence: float
    starts_hour: bool


class CorrectionTerms(NamedTuple):
    """What the corrections know besides. `step` is the one that they correct."""

    step: float
    curve_step: float
    curve_step_after: float
    gap: float
    step_1: float
    recent: float
    usual: float
    typical: float
    height: float
    temperature: float
    is_off: bool
    is_summer: bool


class LaterTerms(NamedTuple):
    """What is known of an interval after the next. Gaps here are to the curve with the hour's shape added."""

    next_gap: float
    last_gap: float
    hours_gap: float
    # How much of the hour was over at the issue, from −0.5 to 0.5.
    lateness: float
    shape: float
    earlier_above: float


class ShapeTerms(NamedTuple):
    """Guesses at how far an interval lies above the mean of its hour."""

    curve: float
    departure: float
    group_departure: float
    place_departure: float


# Each of these is much like the step itself. The corrections take them as differences from it.
_LIKE_THE_STEP = FeatureTable(
    Feature("curve's step", USUAL, 0.2, PER_ONE, lambda curve_step: curve_step),
    Feature("curve's step after", USUAL, 0.2, PER_ONE, lambda curve_step_after: curve_step_after),
    Feature("last step", RECENT, 0.2, PER_ONE, lambda step_1: step_1),
    Feature("recent days' step", USUAL, 0.2, PER_ONE, lambda recent: recent),
    Feature("usual step", USUAL, 0.2, PER_ONE, lambda usual: usual),
    Feature("gap", RECENT, 0.2, PER_ONE, lambda gap: gap),
)
_OTHERS = FeatureTable(
    Feature("step 2 back", RECENT, 0.2, PER_ONE, lambda step_2: step_2),
    Feature("step 3 back", RECENT, 0.2, PER_ONE, lambda step_3: step_3),
    Feature("step 4 back", RECENT, 0.2, PER_ONE, lambda step_4: step_4),
    Feature("earlier curve's step", USUAL, 0.2, PER_ONE, lambda earlier_step: earlier_step),
    Feature("gap to the earlier curve", RECENT, 0.06, PER_ONE, lambda earlier_gap: earlier_gap),
    Feature("recent days' last step", USUAL, 0.2, PER_ONE, lambda recent_1: recent_1),
    Feature("recent days' step after", USUAL, 0.2, PER_ONE, lambda recent_after: recent_after),
    Feature("usual last step", USUAL, 0.2, PER_ONE, lambda usual_1: usual_1),
    Feature("usual step 2 back", USUAL, 0.2, PER_ONE, lambda usual_2: usual_2),
    Feature("usual step after", USUAL, 0.2, PER_ONE, lambda usual_after: usual_after),
    Feature("usual miss", USUAL, 0.2, PER_ONE, lambda miss: miss),
    Feature("day group's miss", USUAL, 0.2, PER_ONE, lambda group_miss: group_miss),
    Feature("weekday's miss", USUAL, 0.2, PER_ONE, lambda weekday_miss: weekday_miss),
    Feature("recent days' miss", USUAL, 0.2, PER_ONE, lambda recent_miss: recent_miss),
    Feature("shape's step", USUAL, 0.2, PER_ONE, lambda shape_step: shape_step),
    Feature("day group's shape's step", USUAL, 0.2, PER_ONE, lambda group_shape_step: group_shape_step),
    Feature(
        "last surprise, up to one error",
        RECENT,
        0.2,
        PER_ONE,
        lambda step_1, usual_1, scale: min(max(step_1 - usual_1, -scale), scale),
    ),
    Feature(
        "last surprise × how surprises have persisted",
        RECENT,
        0.2,
        PER_ONE,
        lambda step_1, usual_1, persistence: (step_1 - usual_1) * persistence,
    ),
    Feature("size of the last step", RECENT, 0.2, PER_ONE, lambda step_1: abs(step_1)),
    Feature("distance from the week's mean", RECENT, 0.06, PER_ONE, lambda height, scale: abs(height) * scale),
    Feature("last step × height", RECENT, 0.06, PER_ONE, lambda step_1, height: step_1 * height),
    Feature("gap × height", RECENT, 0.06, PER_ONE, lambda gap, height: gap * height),
    Feature("last step × unrest", RECENT, 0.2, PER_ONE, lambda step_1, unrest: step_1 * unrest),
    Feature("gap × unrest", RECENT, 0.2, PER_ONE, lambda gap, unrest: gap * unrest),
    Feature("curve's step × unrest", RECENT, 0.2, PER_ONE, lambda curve_step, unrest: curve_step * unrest),
    Feature("last step, on the hour", RECENT, 0.2, PER_ONE, lambda step_1, starts_hour: step_1 * starts_hour),
    Feature("step 2 back, on the hour", RECENT, 0.2, PER_ONE, lambda step_2, starts_hour: step_2 * starts_hour),
)
STEP = _LIKE_THE_STEP + _OTHERS

OF_SLOT = FeatureTable(
    Feature("level", USUAL, 0.6, PER_ONE, lambda typical: typical),
    Feature("day off", USUAL, 0.6, PER_ONE, lambda typical, is_off: typical * is_off),
    Feature("summer time", USUAL, 0.6, PER_ONE, lambda typical, is_summer: typical * (is_summer - 0.5)),
    Feature("height", RECENT, 0.15, PER_ONE, lambda typical, height: typical * height),
    Feature("temperature", TEMPERATURE, 0.04, PER_ONE, lambda typical, temperature: typical * temperature),
    Feature("step", RECENT, 0.2, PER_ONE, lambda step: step),
    Feature("gap", RECENT, 0.2, PER_ONE, lambda gap: gap),
    Feature("last step over it", RECENT, 0.2, PER_ONE, lambda step_1, step: step_1 - step),
    Feature("curve's step over it", USUAL, 0.2, PER_ONE, lambda curve_step, step: curve_step - step),
    Feature("curve's step after over it", USUAL, 0.2, PER_ONE, lambda curve_step_after, step: curve_step_after - step),
    Feature("recent days' step over it", USUAL, 0.2, PER_ONE, lambda recent, step: recent - step),
    Feature("usual step over it", USUAL, 0.2, PER_ONE, lambda usual, step: usual - step),
)
CORRECTING = OF_SLOT + _OTHERS

LATER = FeatureTable(
    Feature("next interval's gap", RECENT, 0.4, PER_ONE, lambda next_gap: next_gap),
    Feature("the same × lateness in the hour", RECENT, 0.4, PER_ONE, lambda next_gap, lateness: next_gap * lateness),
    Feature("last interval's gap", RECENT, 0.2, PER_ONE, lambda last_gap: last_gap),
    Feature("last hour's gap", RECENT, 0.2, PER_ONE, lambda hours_gap: hours_gap),
    Feature("shape", USUAL, 0.2, PER_ONE, lambda shape: shape),
    Feature("earlier curve above this one", USUAL, 0.05, PER_ONE, lambda earlier_above: earlier_above),
)

SHAPE = FeatureTable(
    Feature("curve", USUAL, 0.2, PER_ONE, lambda curve: curve),
    Feature("departure on all days", USUAL, 0.4, PER_ONE, lambda departure: departure),
    Feature("day group's departure", USUAL, 0.4, PER_ONE, lambda group_departure: group_departure),
    Feature("departure at this place in any hour", USUAL, 0.4, PER_ONE, lambda place_departure: place_departure),
)

write_step = STEP.writer(StepTerms)
write_correction = OF_SLOT.writer(CorrectionTerms)
write_later = LATER.writer(LaterTerms)
write_shape = SHAPE.writer(ShapeTerms)
