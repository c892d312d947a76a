"""The dimensions of the state-space model, and the record that stores it. The symbols are `KalmanPredictor`'s.

The state vector x is the periodic states x_p, followed by the residual's states x_r.
"""

import numpy as np

from models import climate
from models.periods import HOURS_PER_DAY

# The days of the week. A holiday counts as a Sunday.
DAY_TYPES = 7
# A constant, then the cosine and sine of harmonics 1 to 11, then the cosine of the 12th, whose sine is always zero.
PERIODIC_STATES = HOURS_PER_DAY
# The order of the ARMAX residual, which is also its number of states.
ORDER = 3
STATES = PERIODIC_STATES + ORDER
# Where x_r begins in x. That first state is the residual itself.
RESIDUAL = PERIODIC_STATES
# The length of u: heating degrees and cooling degrees.
INPUT_SIZE = 2
# Three for A, two for D and three for the drift. `dynamics` says what they are.
NOISE_PARAMETERS = 2 * ORDER + 2

# The harmonic to which each periodic state belongs: 0, 1, 1, 2, 2, … 11, 11, 12.
HARMONIC = (np.arange(PERIODIC_STATES) + 1) // 2
_ANGLES = 2 * np.pi / HOURS_PER_DAY * np.outer(np.arange(HOURS_PER_DAY), HARMONIC)
_IS_COSINE = (np.arange(PERIODIC_STATES) % 2 == 1) | (HARMONIC == 0)
# Row h is φ(h), the Fourier terms of that hour of the day.
FOURIER = np.where(_IS_COSINE, np.cos(_ANGLES), np.sin(_ANGLES))

# The coefficients that may differ from one day type to the next.
DAY_MODEL = np.dtype(
    [
        # f, the Fourier coefficients. The periodic states are the drift away from these.
        ("fourier", "f8", (PERIODIC_STATES,)),
        # The first column of A. The rest of A is ones above the diagonal.
        ("a", "f8", (ORDER,)),
        # B and b₀: the effect of the input on the next hour's states, and on this hour's load.
        ("b", "f8", (ORDER, INPUT_SIZE)),
        ("b0", "f8", (INPUT_SIZE,)),
        # D, whose first entry is 1, and Q, the variance of z.
        ("d", "f8", (ORDER,)),
        ("q", "f8"),
    ],
    align=True,
)

LAYOUT = np.dtype(
    [
        # Whether there has been a fit.
        ("ready", "?"),
        # Whether the input is |T − normal| instead of heating and cooling.
        ("absolute_input", "?"),
        # The normals as of the last fit, so that the input keeps the meaning it was identified with.
        ("climate", climate.LAYOUT),
        # Where the next identification starts.
        ("noise_parameters", "f8", (NOISE_PARAMETERS,)),
        ("days", DAY_MODEL, (DAY_TYPES,)),
        # The variance of w: what is added to each state's variance every hour, beside D Q Dᵀ.
        ("drift", "f8", (STATES,)),
        # R, the variance of v.
        ("measurement_noise", "f8"),
        # The rest changes every hour. First, u of the last hour read.
        ("last_input", "f8", (INPUT_SIZE,)),
        # The prediction of x for the first hour that has not been read.
        ("x", "f8", (STATES,)),
        # P, the covariance of that prediction's error, packed: its lower triangle, row by row.
        ("covariance", "f8", (STATES * (STATES + 1) // 2,)),
    ],
    align=True,
)
