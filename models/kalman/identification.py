"""Identification: the model's coefficients and its state, estimated from a window of loads and temperatures."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State, Stored
from models.days import day_type
from models.kalman.day_curves import fit_day_curves
from models.kalman.dynamics import fit_dynamics
from models.kalman.filter import filter_hours, input_degrees
from models.kalman.state import DAY_TYPES, FOURIER, HARMONIC, INPUT_SIZE, ORDER, STATES
from models.timeline import HOURS_PER_DAY, Holidays, Timeline

MIN_READINGS = 36
# The variance of v, and of extra noise on each state of x_r, as shares of Q. They keep the covariance clear of
# singular, whatever A and D are.
MEASUREMENT_NOISE = 1e-4
RESIDUAL_JITTER = 1e-8
# The variance of a state before the first reading, over Q.
INITIAL_VARIANCE = 100.0
# The least standard deviation of z, as a share of the mean load. Loads are stored in single precision.
MIN_RELATIVE_NOISE = 1e-7
# The weight, in hours, that pulls a day type's Q, or its A, B and D, toward those of all days.
POOLING_HOURS = 100.0
# However much the day curves have taken, this share of the readings counts as degrees of freedom for Q.
MIN_FREE_SHARE = 0.25

CURVE_TO_FOURIER = np.linalg.inv(FOURIER)
LOWER_TRIANGLE = np.tril_indices(STATES)


@dataclass(frozen=True)
class Structure:
    """Which form of the Kalman model to identify. docs/models/kalman.md compares the choices with the paper's."""

    # How many harmonics of the 24-hour period there are. Twelve can follow any curve.
    harmonics: int = 12
    # Whether the filter tracks the Fourier coefficients, or takes them as known between fits.
    drifting: bool = True
    # "absolute" is the single input |T − normal|.
    temperature: Literal["heating-cooling", "absolute"] = "heating-cooling"
    # Whether A, B and D differ by day type, as the Fourier coefficients and Q always do.
    dynamics_by_day: bool = False
    # Whether the load has the noise v.
    measurement_noise: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.harmonics <= HOURS_PER_DAY // 2:
            raise ValueError(f"harmonics must be from 0 to {HOURS_PER_DAY // 2}")
        if self.temperature not in ("heating-cooling", "absolute"):
            raise ValueError(f"temperature must be heating-cooling or absolute, not {self.temperature!r}")

    @classmethod
    def published(cls) -> "Structure":
        """The form of Ko's equation 27."""
        return cls(drifting=False, temperature="absolute", dynamics_by_day=True, measurement_noise=False)


def identify(stored: Stored, timeline: Timeline, window_hours: int, structure: Structure) -> bool:
    """Replace the model and its state. With too few readings, change nothing and return False."""
    loads = timeline.loads(window_hours)
    present = np.flatnonzero(np.isfinite(loads))
    if len(present) < MIN_READINGS:
        return False
    loads = loads[present[0] :]
    loads[np.isinf(loads)] = np.nan
    temperatures = timeline.temperatures(window_hours)[present[0] :]
    first_hour = timeline.hour - len(loads)
    hours = np.arange(first_hour, timeline.hour)
    day_types = _day_types(timeline.holidays, hours)

    state = stored[0]
    days = stored["days"][0]
    state["absolute_input"] = structure.temperature == "absolute"
    stored["climate"] = timeline.input("temperature").climate
    u = input_degrees(stored, first_hour, temperatures)

    # 1. The day curves, as Fourier coefficients.
    cells = HOURS_PER_DAY * day_types + hours % HOURS_PER_DAY
    curves, degrees_of_freedom = fit_day_curves(loads, cells, u)
    is_kept = structure.harmonics >= HARMONIC
    days["fourier"] = curves @ CURVE_TO_FOURIER.T * is_kept

    # 2. The dynamics of what the curves leave, which is taken in mean loads so that the meter's unit does not matter.
    mean_load = float(np.nanmean(np.abs(loads))) or 1.0
    periodic_part = (days["fourier"] @ FOURIER.T).ravel()[cells]
    previous = state["noise_parameters"] if state["ready"] else None
    dynamics = fit_dynamics((loads - periodic_part) / mean_load, u, previous, structure.drifting)
    state["noise_parameters"] = dynamics.noise_parameters
    days["a"] = dynamics.a
    days["b"] = mean_load * dynamics.b
    days["b0"] = mean_load * dynamics.b0
    days["d"] = dynamics.d

    # 3. A pass of the filter, for the state and Q. The gains depend only on ratios of variances, so it runs with
    # Q = 1, and the variances are scaled afterwards.
    days["q"] = 1.0
    state["drift"] = np.r_[dynamics.drift * is_kept, [RESIDUAL_JITTER] * ORDER]
    state["measurement_noise"] = MEASUREMENT_NOISE if structure.measurement_noise else 0.0
    is_tracked = is_kept & structure.drifting
    _restart_filter(state, is_tracked)
    innovations, variances, residuals = filter_hours(stored, timeline.holidays, first_hour, loads, temperatures)
    if structure.dynamics_by_day:
        _fit_dynamics_by_day(days, day_types, u, innovations, residuals)
        _restart_filter(state, is_tracked)
        innovations, variances, _ = filter_hours(stored, timeline.holidays, first_hour, loads, temperatures)
    min_q = (MIN_RELATIVE_NOISE * mean_load) ** 2
    _scale_variances(state, day_types, innovations**2 / variances, degrees_of_freedom, min_q)

    state["ready"] = True
    return True


def _day_types(holidays: Holidays, hours: NDArray[np.int64]) -> NDArray[np.int64]:
    """The day type of each of these consecutive hours."""
    days = hours // HOURS_PER_DAY
    by_day = [day_type(holidays, day) for day in range(days[0], days[-1] + 1)]
    return np.asarray(np.take(by_day, days - days[0]), np.int64)


def _restart_filter(state: State, is_tracked: NDArray[np.bool_]) -> None:
    """Set x to zero, with a wide variance. Higher harmonics have less, and those that are not tracked have none."""
    state["x"] = 0.0
    state["last_input"] = 0.0
    variances = INITIAL_VARIANCE * np.r_[is_tracked / (1 + HARMONIC) ** 2, [1] * ORDER]
    state["covariance"] = np.diag(variances)[LOWER_TRIANGLE]


def _fit_dynamics_by_day(
    days: Stored, day_types: NDArray[np.int64], u: Floats, innovations: Floats, residuals: Floats
) -> None:
    """Give each day type its own A, B and D, by one step of extended least squares from the pooled ones.

    The innovations are regressed on the last hours' residuals, inputs and innovations. What these still explain on a
    day type is the change that its coefficients need. A day type whose A would become unstable is left as it is.
    """
    shocks = np.nan_to_num(innovations)
    # Lag i of the residual and the inputs goes with row i of A and B. The first row of D stays 1, so lag i of the
    # shocks goes with row i + 1, and their last lag is dropped.
    sources = np.column_stack([residuals, u, shocks])
    lagged = np.hstack([sources[ORDER - lag : -lag] for lag in range(1, ORDER + 1)])[:, :-1]
    column_scales = np.sqrt(np.mean(lagged**2, axis=0))
    column_scales[column_scales == 0] = 1.0
    is_present = np.isfinite(innovations[ORDER:])
    # An hour is predicted with the coefficients of the hour before it.
    predicted_by = day_types[ORDER - 1 : -1]

    for kind in range(DAY_TYPES):
        rows = is_present & (predicted_by == kind)
        design = lagged[rows] / column_scales
        gram = design.T @ design + POOLING_HOURS * np.eye(len(column_scales))
        solution = np.linalg.solve(gram, design.T @ shocks[ORDER:][rows]) / column_scales
        # A row for each lag, and the columns of `sources`.
        change = np.append(solution, 0).reshape(ORDER, -1)
        a = days["a"][kind] + change[:, 0]
        is_stable = np.abs(np.roots(np.r_[1, -a])).max() < 1
        if is_stable:
            days["a"][kind] = a
            days["b"][kind] += change[:, 1 : 1 + INPUT_SIZE]
            days["d"][kind, 1:] += change[:-1, -1]


def _scale_variances(
    state: State, day_types: NDArray[np.int64], squares: Floats, degrees_of_freedom: float, min_q: float
) -> None:
    """Estimate Q from the `squares` of the standardised innovations, and scale the other variances by it.

    The day curves were fitted to the same loads, so their `degrees_of_freedom` are taken off the count.
    """
    is_present = np.isfinite(squares)
    day_types = day_types[is_present]
    squares = squares[is_present]
    free_count = max(len(squares) - degrees_of_freedom, MIN_FREE_SHARE * len(squares))
    q = max(squares.sum() / free_count, min_q)

    relative_squares = squares / squares.mean() if q > min_q else np.ones(len(squares))
    totals = np.bincount(day_types, relative_squares, DAY_TYPES)
    counts = np.bincount(day_types, minlength=DAY_TYPES)
    state["days"]["q"] = q * (totals + POOLING_HOURS) / (counts + POOLING_HOURS)
    for variance in ("drift", "measurement_noise", "covariance"):
        state[variance] *= q
