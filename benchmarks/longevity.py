"""Run one meter for twenty simulated years, and check its size and covariances: `python -m benchmarks.longevity`."""

import sys

import numpy as np

from models.ensemble.ensemble import Failure
from models.kalman.filter import unpack_covariance
from models.numerics.tracking import PackedEquation, parts_of, unpack, width
from models.periods import HOURS_PER_YEAR
from stream_app.config.meter import MeterSettings
from stream_app.meter.meter import Meter

YEARS, YEAR = 20, HOURS_PER_YEAR
START = 946_684_800
FEATURES_OF_WIDTH = {width(count): count for count in range(1, 200)}
EQUATIONS = ("step_pooled", "ahead_pooled", "occasion_effect")


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """A growing town with weather, holes in its readings, and a month each third year in which it stands still."""
    rng, t = np.random.default_rng(0), np.arange(YEARS * YEAR)
    spells = np.convolve(rng.normal(0, 0.5, len(t)), 0.99 ** np.arange(400))[: len(t)]
    heat = 12 - 10 * np.cos(2 * np.pi * t / YEAR) + 4 * np.sin(2 * np.pi * (t - 9) / 24) + spells
    shape = (1 + 0.2 * np.sin(2 * np.pi * (t - 9) / 24)) * np.where(t // 24 % 7 < 2, 0.85, 1)
    noise = np.convolve(rng.normal(0, 0.006, len(t)), 0.8 ** np.arange(40))[: len(t)]
    load = 100 * 1.03 ** (t / YEAR) * shape * (1 + 0.015 * np.abs(heat - 16)) * (1 + noise)
    load[rng.random(len(t)) < 0.01] = np.nan
    for start in range(YEAR + 2000, len(t), 3 * YEAR):
        load[start : start + 720] = 100 * 1.03 ** (start / YEAR)
    return load, heat


def unpacked(regression: np.void, name: str) -> np.ndarray:
    """A stage's whole equations for each hour of the day."""
    coefficients, covariances = regression["equations"][f"{name}_by_hour"], regression["hour_covariances"]
    equations = np.empty((len(coefficients), width(coefficients.shape[1])), np.float32)
    for own, packed, equation in zip(coefficients, covariances, equations, strict=True):
        unpack(PackedEquation(own, packed[f"{name}_high"], packed[f"{name}_low"]), equation)
    return equations


def least_variance(meter: Meter) -> float:
    """The least pivot or eigenvalue of any covariance in use; positive if and only if all are positive definite."""
    states = {model.name: model.state[0] for model in meter.ensemble.models}
    regression = states["regression"]
    sets = [regression["equations"][name] for name in EQUATIONS] + [states["light-regression"]["equations"]]
    sets += [unpacked(regression, name) for name in ("structure", "step")]
    sets.append(np.concatenate([regression["equations"]["ahead_by_part"], regression["part_covariances"]], axis=-1))
    least = [np.linalg.eigvalsh(unpack_covariance(states["kalman"]["covariance"])).min()]
    for equations in sets:
        for equation in equations.reshape(-1, equations.shape[-1]):
            if equation.any():
                diagonal = parts_of(equation, FEATURES_OF_WIDTH[len(equation)]).diagonal
                least.append(diagonal.min() if np.isfinite(equation).all() else np.nan)
    return float(np.min(least))


def main() -> int:
    meter, (load, heat) = Meter("town", MeterSettings(holidays="DE")), simulate()
    sizes, variances, failures = [], [], 0
    print("year  state bytes  least variance  next-hour error %  model failures")
    for year in range(YEARS):
        hours, misses = range(year * YEAR, (year + 1) * YEAR), []
        for t in hours:
            misses.append(abs(meter.ensemble.rows[0, 0] / load[t] - 1))
            findings = meter.close_hour(START + 3600 * t, load[t], heat[t])
            failures += sum(isinstance(finding, Failure) for finding in findings)
        sizes.append(sum(len(part) for name, part in meter.parts().items() if name != "notes"))
        variances.append(least_variance(meter))
        print(f"{year + 1:4}  {sizes[-1]:11,}  {variances[-1]:14.2e}  {100 * np.nanmean(misses):17.3f}  {failures:14}")
    # The history is full in the third year. Its size then varies by no more than which pages are blank.
    is_bounded = max(sizes) <= 1.02 * sizes[2]
    return 0 if is_bounded and all(variance > 0 for variance in variances) and not failures else 1


if __name__ == "__main__":
    sys.exit(main())
