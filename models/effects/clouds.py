"""Correct the next few hours for clouds that the weather did not tell of.

The models carry a surprise in the load on as it is. But one that is due to clouds grows and shrinks with the sun, to be
gone at sunset. So the blend's error at each short lead is regressed on the last surprise times the sun's coming change.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Stored
from models.jit.kernel import kernel
from models.numerics.tracking import predict, track, width
from models.regression.features import PER_Z, RECENT, Feature, FeatureTable

# There is an equation at each of these leads, in hours. Beyond the last, the correction fades out until the reach.
LEADS, REACH_HOURS = np.array([1, 3, 6]), 12
FIRST_SLOTS = np.cumsum(LEADS) - LEADS
MEMORY_HOURS, ROBUST_PAST = 3000.0, 0.7
# In W/m². The first keeps the ratio of two clear skies finite at night, and from the second on it is full day.
NIGHT_SKY, DAYLIGHT = 50.0, 200.0
GREATEST_RISE = 1.5


class CloudTerms(NamedTuple):
    """What the formulas may use. All but the last two are of the hour just read, in the equations' unit."""

    # The load over its forecast of an hour before, and over that of `REACH_HOURS` before.
    surprise: float
    departure: float
    # The effects over what they were expected to be an hour before.
    revision: float
    daylight: float
    # The share by which the clear sky's irradiance rises from then to the hour that is forecast.
    rise: float


FEATURES = FeatureTable(
    Feature("departure × the sun's rise", RECENT, 0.3, PER_Z, lambda departure, rise: departure * rise),
    Feature("surprise × the sun's rise", RECENT, 0.3, PER_Z, lambda surprise, rise: surprise * rise),
    Feature("departure by day", RECENT, 0.1, PER_Z, lambda departure, daylight: departure * daylight),
    Feature("revision", RECENT, 0.3, PER_Z, lambda revision: revision),
    Feature("revision × the sun's rise", RECENT, 0.3, PER_Z, lambda revision, rise: revision * rise),
)
FEATURE_COUNT = len(FEATURES)
_write = FEATURES.writer(CloudTerms)

# A forecast before its correction, which waits for its hour.
PENDING = np.dtype([("hour", "i8"), ("forecast", "f8"), ("x", "f4", (FEATURE_COUNT,))], align=True)
CLOUDS = np.dtype(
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
    effects: tuple[float, float],
    clear_sky: Floats,
    unit: float,
    forecast: Floats,
) -> None:
    """Learn from the load of `hour - 1`, and correct the `forecast` from `hour` on in place.

    `effects` are of those two hours, and `clear_sky` starts at the first. `unit` is a few times the usual load.
    """
    state, last = stored[0], hour - 1
    for position in range(len(LEADS)):
        issued = state.pending[FIRST_SLOTS[position] + last % LEADS[position]]
        if issued.hour == last and math.isfinite(load):
            track(
                state.equations[position], issued.x[:], (load - issued.forecast) / unit, MEMORY_HOURS, ROBUST_PAST, 0.0
            )

    surprise = departure = revision = 0.0
    if math.isfinite(load) and state.pending[0].hour == last:
        surprise, revision = (load - state.pending[0].forecast) / unit, (effects[0] - state.expected_effect) / unit
    slot = last % REACH_HOURS
    if math.isfinite(load) and state.earlier_hours[slot] == last:
        departure = (load - state.earlier[slot]) / unit
    state.earlier[slot], state.earlier_hours[slot] = forecast[REACH_HOURS - 1], last + REACH_HOURS
    state.expected_effect = effects[1]

    x, position = np.empty(FEATURE_COUNT, np.float32), 0
    for lead in range(1, REACH_HOURS):
        rise = min((clear_sky[lead] + NIGHT_SKY) / (clear_sky[0] + NIGHT_SKY) - 1, GREATEST_RISE)
        _write(CloudTerms(surprise, departure, revision, min(clear_sky[0] / DAYLIGHT, 1.0), rise), x)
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
