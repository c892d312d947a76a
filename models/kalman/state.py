"""The state-space model's dimensions, and the record that holds it."""

import numpy as np

from models import climate
from models.timeline import HOURS_PER_DAY

DAY_TYPES = 7
# A constant, then the cosine and sine of harmonics 1 to 11, then the cosine of the 12th, whose sine is always zero.
PERIODIC = HOURS_PER_DAY
HARMONIC = (np.arange(PERIODIC) + 1) // 2
_ANGLES = 2 * np.pi / HOURS_PER_DAY * np.outer(np.arange(HOURS_PER_DAY), HARMONIC)
# Row h is φ(h).
FOURIER = np.where((np.arange(PERIODIC) % 2 == 1) | (HARMONIC == 0), np.cos(_ANGLES), np.sin(_ANGLES))
# Of the ARMAX residual, whose states follow the periodic ones.
ORDER = 3
STATES = PERIODIC + ORDER
# Heating and cooling.
INPUTS = 2

# What may differ from one day type to the next.
DAY_MODEL = np.dtype(
    [
        # Fourier coefficients. The periodic states are the drift away from these.
        ("fourier", "f8", (PERIODIC,)),
        # The first column of A.
        ("a", "f8", (ORDER,)),
        ("b", "f8", (ORDER, INPUTS)),
        ("b0", "f8", (INPUTS,)),
        ("d", "f8", (ORDER,)),
        ("q", "f8"),
    ],
    align=True,
)
# Three for A, two for D and three for the drift.
NOISE_PARAMETERS = 2 * ORDER + 2

LAYOUT = np.dtype(
    [
        ("ready", "?"),
        # Whether the input is |T − normal| instead of heating and cooling.
        ("absolute_input", "?"),
        # The normals as of the last fit, so that the input keeps the meaning it was identified with.
        ("climate", climate.LAYOUT),
        # Where the next identification starts.
        ("noise_parameters", "f8", (NOISE_PARAMETERS,)),
        ("days", DAY_MODEL, (DAY_TYPES,)),
        # Variances added to each state every hour, beside D Q Dᵀ.
        ("drift", "f8", (STATES,)),
        ("measurement_noise", "f8"),
        # The rest changes every hour.
        ("last_input", "f8", (INPUTS,)),
        # The prediction of the state for the first hour that has not been read, and its error covariance's lower
        # triangle, row by row.
        ("x", "f8", (STATES,)),
        ("covariance", "f8", (STATES * (STATES + 1) // 2,)),
    ],
    align=True,
)
