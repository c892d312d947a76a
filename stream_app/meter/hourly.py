"""Samples of power, energy or a register as the mean power of each hour. Feeds and files both come through here."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock
from stream_app.meter.registers import register_energy

Instants = NDArray[np.int64]
# A stamp this close to a multiple of the interval, as a share of it, is taken to be on it.
JITTER = 0.02


class Sampling(NamedTuple):
    """What a meter's samples mean. Times are in seconds."""

    quantity: str = "power"
    interval: int = SECONDS_PER_HOUR
    # From a stamp back to the start of what it measures.
    lag: int = 0
    # How long a sample stands at most; for a register, the longest stretch that its difference is spread over.
    reach: int = SECONDS_PER_HOUR
    scale: float = 1.0
    min_coverage: float = 0.5
    rollover: float | None = None

    @property
    def meaning(self) -> tuple[str, int, int]:
        """What must stay the same for samples that were kept to be of use."""
        return self.quantity, self.interval, self.lag

    @property
    def is_hourly(self) -> bool:
        """Whether a sample at the start of an hour is that hour's load, and no other's."""
        return self.interval == self.reach == SECONDS_PER_HOUR and self.quantity != "register"

    @property
    def is_held(self) -> bool:
        """Whether the feed reports on change."""
        return self.quantity == "power" and self.reach > self.interval

    @classmethod
    def of(cls, settings: MeterSettings, interval: int = SECONDS_PER_HOUR) -> Self:
        """`interval` applies where the settings give none."""
        interval = seconds_of(settings.interval) if settings.interval else interval
        hold = max(seconds_of(settings.hold or "0s"), interval)
        reach = {"power": hold, "energy": interval, "register": max(hold, 3 * interval, SECONDS_PER_HOUR)}[
            settings.quantity
        ]
        lag = interval if settings.stamps == "end" and settings.quantity != "register" else 0
        return cls(settings.quantity, interval, lag, reach, settings.scale, settings.min_coverage, settings.rollover)


class Hours(NamedTuple):
    """The hours that samples touch. A load is NaN where `covered`, a share of the hour, is too little."""

    starts: Instants
    load: Floats
    temperature: Floats
    covered: Floats


def snapped(stamps: Floats | float, sampling: Sampling) -> Floats:
    """The whole second at which each sample begins. Hours start on a quarter of a UTC hour in every zone."""
    grid = 900 if sampling.interval % 900 == 0 else sampling.interval
    nearest = np.rint(stamps / grid) * grid
    return np.where(np.abs(stamps - nearest) <= JITTER * sampling.interval, nearest, np.rint(stamps)) - sampling.lag


def hourly_loads(begins: Floats, values: Floats, temperatures: Floats, sampling: Sampling, clock: Clock) -> Hours:
    """Average over time. `begins` come from `snapped`, and rise strictly; a NaN value ends the one before it."""
    ends = np.minimum(np.append(begins[1:], np.inf), begins + sampling.reach)
    if sampling.quantity == "register":
        since, until, energy = register_energy(begins, values, sampling.rollover)
        usable = until - since <= sampling.reach
        since, until, power = since[usable], until[usable], (energy * SECONDS_PER_HOUR / (until - since))[usable]
    else:
        since, until, power = (
            begins,
            ends,
            values * SECONDS_PER_HOUR / (ends - begins) if sampling.quantity == "energy" else values,
        )
    starts, stops = _hours_touched(begins, ends, clock)
    load, covered = _time_mean(since, until, power * sampling.scale, starts, stops)
    temperature = _time_mean(begins, ends, temperatures, starts, stops)[0]
    return Hours(starts, np.where(covered >= sampling.min_coverage - 1e-9, load, np.nan), temperature, covered)


def _hours_touched(begins: Floats, ends: Floats, clock: Clock) -> tuple[Instants, Instants]:
    starts: list[int] = []
    stops: list[int] = []
    # Runs of samples without a break between them.
    firsts = np.flatnonzero(begins > np.append(-np.inf, ends[:-1] + SECONDS_PER_HOUR))
    for begin, end in zip(begins[firsts].tolist(), np.append(ends[firsts[1:] - 1], ends[-1:]).tolist(), strict=True):
        start = max(clock.hour_start(int(begin)), *stops[-1:], -(2**62))
        while start < end:
            starts.append(start)
            stops.append(start := clock.hour_end(start))
    return np.array(starts, np.int64), np.array(stops, np.int64)


def _time_mean(
    since: Floats, until: Floats, values: Floats, starts: Instants, stops: Instants
) -> tuple[Floats, Floats]:
    """Each hour's mean of values that hold from `since` to `until`, and the share of the hour that they cover."""
    known = np.isfinite(values)
    since, until, values = since[known], until[known], values[known]
    first, last = np.searchsorted(stops, since, "right"), np.searchsorted(starts, until, "left") - 1
    counts = np.maximum(last - first + 1, 0)
    sample = np.repeat(np.arange(len(values)), counts)
    hour = np.arange(len(sample)) - np.repeat(np.cumsum(counts) - counts - first, counts)
    shares = (np.minimum(until[sample], stops[hour]) - np.maximum(since[sample], starts[hour])) / (stops - starts)[hour]
    covered = np.bincount(hour, shares, len(starts)).astype(np.float64)
    return np.bincount(hour, shares * values[sample], len(starts)) / np.where(covered > 0, covered, np.nan), covered
