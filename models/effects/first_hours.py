"""Correct the blend's first hours, for a meter with effects, by a regression of its errors at each short lead.

- The models carry a surprise in the load on as it is. But one that is due to clouds grows and shrinks with the sun, and
  is gone at sunset.
- The effects are fitted for the day ahead. From one hour to the next, the load may follow less of them.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, Stored
from models.jit.kernel import kernel
from models.numerics.tracking import predict, track, width
from models.periods import HOURS_PER_DAY
from models.regression.features import PER_Z, RECENT, Feature, FeatureTable

# There is an equation at each of these leads, in hours. Beyond the last, the correction fades out until the reach.
LEADS, REACH_HOURS = np.array([1, 3, 6]), 12
FIRST_SLOTS = np.cumsum(LEADS) - LEADS
MEMORY_HOURS, ROBUST_PAST = 3000.0, 0.7
# In W/m². The first keeps the ratio of two clear skies finite at night, and from the second on it is full day.
NIGHT_SKY, DAYLIGHT = 50.0, 200.0
GREATEST_RISE, USUAL_DAYS = 1.5, 7


class FirstHoursTerms(NamedTuple):
    """What the formulas may use. Loads are in the equations' unit, and of the hour just read."""

    # The load over its forecast of an hour before, and over that of `REACH_HOURS` before.
    surprise: float
    departure: float
    # The effects over what they were expected to be an hour before.
    revision: float
    daylight: float
    # The share by which the clear sky's irradiance rises from then to the hour that is forecast.
    rise: float
    # How far the effects move from then to that hour, beyond what they did on the last days.
    step: float


FEATURES = FeatureTable(
    Feature("departure × the sun's rise", RECENT, 0.3, PER_Z, lambda departure, rise: departure * rise),
    Feature("surprise × the sun's rise", RECENT, 0.3, PER_Z, lambda surprise, rise: surprise * rise),
    Feature("departure by day", RECENT, 0.1, PER_Z, lambda departure, daylight: departure * daylight),
    Feature("revision", RECENT, 0.3, PER_Z, lambda revision: revision),
    Feature("revision × the sun's rise", RECENT, 0.3, PER_Z, lambda revision, rise: revision * rise),
    Feature("effects' step", RECENT, 0.2, PER_Z, lambda step: step),
)
FEATURE_COUNT = len(FEATURES)
_write = FEATURES.writer(FirstHoursTerms)

# A forecast before its correction, which waits for its hour.
PENDING = np.dtype([("hour", "i8"), ("forecast", "f8"), ("x", "f4", (FEATURE_COUNT,))], align=True)
LAYOUT = np.dtype(
    [
        ("equations", "f4", (len(LEADS), width(FEATURE_COUNT))),
        ("pending", PENDING, (int(LEADS.sum()),)),
        # A ring of the forecasts made `REACH_HOURS` ahead, with their hours, and the effect expected of the next hour.
        ("earlier", "f8", (REACH_HOURS,)),
        ("earlier_hours", "i8", (REACH_HOURS,)),
        ("expected_effect", "f8"),
    ],
    align=True,
)


@kernel
def correct(
    stored: Stored,
    hour: int,
    load: float,
    past_effects: Singles,
    coming_effects: Floats,
    clear_sky: Floats,
    unit: float,
    forecast: Floats,
) -> None:
    """Learn from the load of `hour - 1`, and correct the `forecast` from `hour` on in place.

    `past_effects` is a ring, and `clear_sky` starts at `hour - 1`. `unit` is a few times the usual load.
    """
    state, last = stored[0], hour - 1
    effect = past_effects[last % len(past_effects)]
    for position in range(len(LEADS)):
        issued = state.pending[FIRST_SLOTS[position] + last % LEADS[position]]
        if issued.hour == last and math.isfinite(load):
            track(
                state.equations[position], issued.x[:], (load - issued.forecast) / unit, MEMORY_HOURS, ROBUST_PAST, 0.0
            )

    surprise = departure = revision = 0.0
    if math.isfinite(load) and state.pending[0].hour == last:
        surprise, revision = (load - state.pending[0].forecast) / unit, (effect - state.expected_effect) / unit
    slot = last % REACH_HOURS
    if math.isfinite(load) and state.earlier_hours[slot] == last:
        departure = (load - state.earlier[slot]) / unit
    state.earlier[slot], state.earlier_hours[slot] = forecast[REACH_HOURS - 1], last + REACH_HOURS
    state.expected_effect = coming_effects[0]

    x, position = np.empty(FEATURE_COUNT, np.float32), 0
    for lead in range(1, REACH_HOURS):
        rise = min((clear_sky[lead] + NIGHT_SKY) / (clear_sky[0] + NIGHT_SKY) - 1, GREATEST_RISE)
        step = coming_effects[lead - 1] - effect
        for then in range(last - USUAL_DAYS * HOURS_PER_DAY, last, HOURS_PER_DAY):
            step -= (
                past_effects[(then + lead) % len(past_effects)] - past_effects[then % len(past_effects)]
            ) / USUAL_DAYS
        _write(FirstHoursTerms(surprise, departure, revision, min(clear_sky[0] / DAYLIGHT, 1.0), rise, step / unit), x)
        if position + 1 < len(LEADS) and lead == LEADS[position + 1]:
            position += 1
        if lead == LEADS[position]:
            issued = state.pending[FIRST_SLOTS[position] + last % lead]
            issued.hour, issued.forecast = last + lead, forecast[lead - 1]
            issued.x[:] = x
        is_last = position + 1 == len(LEADS)
        share = (lead - LEADS[position]) / ((REACH_HOURS if is_last else LEADS[position + 1]) - LEADS[position])
        later = 0.0 if is_last else predict(state.equations[position + 1], x)
        forecast[lead - 1] += unit * ((1 - share) * predict(state.equations[position], x) + share * later)
