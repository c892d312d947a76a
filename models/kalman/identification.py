"""The whole model from a window: day profiles, then dynamics, then a pass of the filter for its state and Q."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State, Stored
from models.days import day_type
from models.kalman.filter import inputs, run
from models.kalman.profiles import day_profiles
from models.kalman.spectrum import TYPICAL, fit_dynamics
from models.kalman.state import DAY_TYPES, FOURIER, HARMONIC, INPUTS, ORDER, STATES
from models.timeline import HOURS_PER_DAY, Timeline

FEWEST_READINGS = 36
# Shares of Q. They keep the covariance clear of singular, whatever A and D are.
MEASUREMENT_NOISE = 1e-4
RESIDUAL_JITTER = 1e-8
# The variance of a state before the first reading, over Q.
UNKNOWN = 100.0
# The least standard deviation of z, as a share of the mean load. Loads are stored in single precision.
RESOLUTION = 1e-7
# The weight, in hours, that pulls a day type's Q, or its A, B and D, toward those of all days.
POOLING_HOURS = 100.0
FROM_CURVE = np.linalg.inv(FOURIER)
LOWER_TRIANGLE = np.tril_indices(STATES)


@dataclass(frozen=True)
class Structure:
    """Which model to identify."""

    # Of the 24-hour period. Twelve can follow any curve.
    harmonics: int = 12
    # Whether the filter tracks the Fourier coefficients, or takes them as known between fits.
    drifting: bool = True
    # "absolute" is the single input |T − normal|.
    temperature: Literal["heating-cooling", "absolute"] = "heating-cooling"
    # Whether A, B and D differ by day type, as the Fourier coefficients and Q always do.
    dynamics_by_day: bool = False
    measurement_noise: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.harmonics <= HOURS_PER_DAY // 2:
            raise ValueError(f"harmonics must be from 0 to {HOURS_PER_DAY // 2}")
        if self.temperature not in ("heating-cooling", "absolute"):
            raise ValueError(f"temperature must be heating-cooling or absolute, not {self.temperature!r}")

    @classmethod
    def published(cls) -> "Structure":
        """Ko's equation 27."""
        return cls(drifting=False, temperature="absolute", dynamics_by_day=True, measurement_noise=False)


def identify(stored: Stored, timeline: Timeline, window_hours: int, structure: Structure) -> bool:
    """Replace the model and its state. With too few readings, change nothing and return False."""
    loads = timeline.loads(window_hours)
    present = np.flatnonzero(np.isfinite(loads))
    if len(present) < FEWEST_READINGS:
        return False
    loads, temperatures = loads[present[0] :], timeline.temperatures(window_hours)[present[0] :]
    loads[np.isinf(loads)] = np.nan
    hours = np.arange(timeline.hour - len(loads), timeline.hour)
    first_hour, first_day = int(hours[0]), int(hours[0]) // HOURS_PER_DAY
    calendar = [day_type(timeline.holidays, day) for day in range(first_day, hours[-1] // HOURS_PER_DAY + 1)]
    types = np.array(calendar)[hours // HOURS_PER_DAY - first_day]
    cells = HOURS_PER_DAY * types + hours % HOURS_PER_DAY

    state, days = stored[0], stored["days"][0]
    state["absolute_input"] = structure.temperature == "absolute"
    stored["climate"] = timeline.input("temperature").climate
    u = inputs(stored, first_hour, temperatures)
    kept = structure.harmonics >= HARMONIC
    curves, freedom = day_profiles(loads, cells, u)
    days["fourier"] = curves @ FROM_CURVE.T * kept

    scale = float(np.nanmean(np.abs(loads))) or 1.0
    residual = (loads - (days["fourier"] @ FOURIER.T).ravel()[cells]) / scale
    dynamics = fit_dynamics(residual, u, state["noise_parameters"] if state["ready"] else TYPICAL, structure.drifting)
    state["noise_parameters"] = dynamics.parameters
    days["a"], days["b"], days["b0"], days["d"] = dynamics.a, scale * dynamics.b, scale * dynamics.b0, dynamics.d

    # The gains depend only on ratios of variances, so the filter runs with Q = 1 and is scaled afterwards.
    days["q"] = 1.0
    state["drift"] = np.r_[dynamics.drift * kept, [RESIDUAL_JITTER] * ORDER]
    state["measurement_noise"] = MEASUREMENT_NOISE * structure.measurement_noise

    def replay() -> Floats:
        state["x"], state["last_input"] = 0.0, 0.0
        variances = UNKNOWN * np.r_[kept * structure.drifting / (1 + HARMONIC) ** 2, [1] * ORDER]
        state["covariance"] = np.diag(variances)[LOWER_TRIANGLE]
        return run(stored, timeline.holidays, first_hour, loads, temperatures)

    trace = replay()
    if structure.dynamics_by_day:
        _separate_days(days, types, u, trace)
        trace = replay()
    _scale_noise(state, types, trace[0] ** 2 / trace[1], freedom, (RESOLUTION * scale) ** 2)
    state["ready"] = True
    return True


def _separate_days(days: Stored, types: NDArray[np.int64], u: Floats, trace: Floats) -> None:
    """Give each day type its own A, B and D, by one step of extended least squares from the pooled ones."""
    innovations, _, residual = trace
    shocks = np.nan_to_num(innovations)
    # Lag i of the residual, the inputs and the shocks goes with row i of A, B and D. The first row of D stays 1.
    sources = np.column_stack([residual, u, shocks])
    lagged = np.hstack([sources[ORDER - lag : -lag] for lag in range(1, ORDER + 1)])[:, :-1]
    size = np.sqrt(np.mean(lagged**2, axis=0))
    size[size == 0] = 1.0
    read = np.isfinite(innovations[ORDER:])
    for kind in range(DAY_TYPES):
        rows = read & (types[ORDER - 1 : -1] == kind)
        design = lagged[rows] / size
        gram = design.T @ design + POOLING_HOURS * np.eye(len(size))
        change = np.append(np.linalg.solve(gram, design.T @ shocks[ORDER:][rows]) / size, 0).reshape(ORDER, -1)
        a = days["a"][kind] + change[:, 0]
        if np.abs(np.roots(np.r_[1, -a])).max() < 1:
            days["a"][kind] = a
            days["b"][kind] += change[:, 1 : 1 + INPUTS]
            days["d"][kind, 1:] += change[:-1, -1]


def _scale_noise(state: State, types: NDArray[np.int64], squares: Floats, freedom: float, least: float) -> None:
    """Set Q from the squares of the standardised innovations, allowing for what the day profiles have absorbed."""
    read = np.isfinite(squares)
    types, squares = types[read], squares[read]
    q = max(squares.sum() / max(len(squares) - freedom, len(squares) / 4), least)
    relative = squares / squares.mean() if q > least else np.ones(len(squares))
    totals, counts = np.bincount(types, relative, DAY_TYPES), np.bincount(types, minlength=DAY_TYPES)
    state["days"]["q"] = q * (totals + POOLING_HOURS) / (counts + POOLING_HOURS)
    for variance in ("drift", "measurement_noise", "covariance"):
        state[variance] *= q
