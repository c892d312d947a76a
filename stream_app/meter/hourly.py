"""Samples of power, energy or a register as the mean power of each hour, and of its intervals.

Feeds and files both come through here.
"""

from collections.abc import Mapping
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
# In every zone, hours start on a quarter of a UTC hour.
QUARTER_HOUR_SECONDS = 900
# Shares of an hour are sums of floats, so they may fall short of what they should be by this much.
ROUNDING = 1e-9
# A register's difference is spread over this many intervals at most, unless `hold` is longer.
REGISTER_HOLD_INTERVALS = 3


class Sampling(NamedTuple):
    """What a meter's samples mean. Times are in seconds."""

    quantity: str = "power"
    interval: int = SECONDS_PER_HOUR
    # From a stamp back to the start of what it measures.
    stamp_offset: int = 0
    # How long a sample stands at most; for a register, the longest stretch that its difference is spread over.
    hold: int = SECONDS_PER_HOUR
    scale: float = 1.0
    min_coverage: float = 0.5
    rollover: float | None = None
    # How many intervals of the meter's resolution an hour has.
    parts: int = 1

    @property
    def meaning(self) -> tuple[str, int, int]:
        """What must stay the same for samples that were kept to be of use."""
        return self.quantity, self.interval, self.stamp_offset

    @property
    def is_hourly(self) -> bool:
        """Whether a sample at the start of an hour is that hour's load, and no other's."""
        return self.interval == self.hold == SECONDS_PER_HOUR and self.quantity != "register"

    @property
    def seconds_per_part(self) -> int:
        return SECONDS_PER_HOUR // self.parts

    @property
    def has_intervals(self) -> bool:
        """Whether the meter has a resolution, and is read often enough for it."""
        return self.parts > 1 and self.interval <= self.seconds_per_part

    @property
    def is_held(self) -> bool:
        """Whether the feed reports on change."""
        return self.quantity == "power" and self.hold > self.interval

    @classmethod
    def of(cls, settings: MeterSettings, interval: int = SECONDS_PER_HOUR) -> Self:
        """`interval` applies where the settings give none."""
        interval = seconds_of(settings.interval) if settings.interval else interval
        hold = max(seconds_of(settings.hold or "0s"), interval)
        if settings.quantity == "energy":
            hold = interval
        elif settings.quantity == "register":
            hold = max(hold, REGISTER_HOLD_INTERVALS * interval, SECONDS_PER_HOUR)
        offset = interval if settings.stamps == "end" and settings.quantity != "register" else 0
        limits, parts = (settings.min_coverage, settings.rollover), 60 // settings.resolution_minutes
        return cls(settings.quantity, interval, offset, hold, settings.scale, *limits, parts)


class HourlyMeans(NamedTuple):
    """The hours that samples touch. A load is NaN where `covered`, a share of the hour, is too little."""

    starts: Instants
    load: Floats
    temperature: Floats
    covered: Floats


def snapped(stamps: Floats | float, sampling: Sampling) -> Floats:
    """The whole second at which each sample begins, with the jitter of its stamp taken out."""
    grid = QUARTER_HOUR_SECONDS if sampling.interval % QUARTER_HOUR_SECONDS == 0 else sampling.interval
    nearest = np.rint(stamps / grid) * grid
    is_on_grid = np.abs(stamps - nearest) <= JITTER * sampling.interval
    return np.where(is_on_grid, nearest, np.rint(stamps)) - sampling.stamp_offset


def hourly_loads(
    begins: Floats,
    values: Floats,
    temperatures: Floats,
    sampling: Sampling,
    clock: Clock,
    *,
    holds: NDArray[np.integer] | None = None,
    record: float = 0.0,
) -> HourlyMeans:
    """Average over time. `begins` come from `snapped`, and rise strictly; a NaN value ends the one before it.

    `holds` give each sample a hold of its own, where the rate changes. `record` is that of `register_energy`.
    Here 10 kW stand for a quarter of the hour, and 30 kW for the rest:

    >>> from stream_app.meter.clock import clock_of
    >>> begins, loads = np.array([0.0, 900.0, 1800.0, 2700.0]), np.array([10.0, 30.0, 30.0, 30.0])
    >>> hourly_loads(begins, loads, loads * np.nan, Sampling(interval=900, hold=900), clock_of("UTC")).load.tolist()
    [25.0]
    """
    ends = _ends(begins, sampling.hold if holds is None else holds)
    hour_starts, hour_ends = _hours_touched(begins, ends, clock)
    since, until, power = _power(begins, ends, values, sampling, clock, record)
    load, covered = _time_mean(since, until, power * sampling.scale, hour_starts, hour_ends)
    temperature, _ = _time_mean(begins, ends, temperatures, hour_starts, hour_ends)
    is_covered = covered >= sampling.min_coverage - ROUNDING
    return HourlyMeans(hour_starts, np.where(is_covered, load, np.nan), temperature, covered)


def interval_loads(
    begins: Floats,
    values: Floats,
    sampling: Sampling,
    clock: Clock,
    hour_starts: Instants | Floats,
    holds: NDArray[np.integer] | None = None,
    record: float = 0.0,
) -> Floats:
    """As `hourly_loads`, for the `sampling.parts` intervals from each of the hours' starts, a row for each."""
    seconds = sampling.seconds_per_part
    starts = (hour_starts.astype(np.int64)[:, None] + seconds * np.arange(sampling.parts)).ravel()
    ends = _ends(begins, sampling.hold if holds is None else holds)
    since, until, power = _power(begins, ends, values, sampling, clock, record)
    loads, covered = _time_mean(since, until, power * sampling.scale, starts, starts + seconds)
    return np.where(covered >= sampling.min_coverage - ROUNDING, loads, np.nan).reshape(-1, sampling.parts)


def hourly_inputs(
    begins: Floats,
    inputs: Mapping[str, Floats],
    sampling: Sampling,
    clock: Clock,
    *,
    holds: NDArray[np.integer] | None = None,
) -> dict[str, Floats]:
    """Average further inputs as `hourly_loads` does the temperature, for the same hours."""
    ends = _ends(begins, sampling.hold if holds is None else holds)
    hours = _hours_touched(begins, ends, clock)
    return {name: _time_mean(begins, ends, values, *hours)[0] for name, values in inputs.items()}


def _ends(begins: Floats, holds: NDArray[np.integer] | int) -> Floats:
    """A sample stands until the next one, or for as long as it may be held."""
    ends: Floats = np.minimum(np.append(begins[1:], np.inf), begins + holds)
    return ends


def _power(
    begins: Floats, ends: Floats, values: Floats, sampling: Sampling, clock: Clock, record: float
) -> tuple[Floats, Floats, Floats]:
    """The samples as stretches of steady power: the start of each, its end, and the power."""
    if sampling.quantity == "register":
        since, until, energy = register_energy(begins, values, sampling.rollover, clock, record)
        power = energy * SECONDS_PER_HOUR / (until - since)
        is_short_enough = until - since <= sampling.hold
        return since[is_short_enough], until[is_short_enough], power[is_short_enough]
    if sampling.quantity == "energy":
        return begins, ends, values * SECONDS_PER_HOUR / (ends - begins)
    return begins, ends, values


def _hours_touched(begins: Floats, ends: Floats, clock: Clock) -> tuple[Instants, Instants]:
    """The start and the end of each hour that a sample reaches into."""
    # Going by runs of samples, a gap of years costs nothing. A run ends at a break of more than an hour.
    run_firsts = np.flatnonzero(begins > np.append(-np.inf, ends[:-1] + SECONDS_PER_HOUR))
    run_begins, run_ends = begins[run_firsts], np.append(ends[run_firsts[1:] - 1], ends[-1:])
    hour_starts: list[int] = []
    hour_ends: list[int] = []
    for begin, end in zip(run_begins.tolist(), run_ends.tolist(), strict=True):
        start = clock.hour_start(int(begin))
        if hour_ends:
            start = max(start, hour_ends[-1])
        while start < end:
            hour_starts.append(start)
            start = clock.hour_end(start)
            hour_ends.append(start)
    return np.array(hour_starts, np.int64), np.array(hour_ends, np.int64)


def _time_mean(
    since: Floats, until: Floats, values: Floats, hour_starts: Instants, hour_ends: Instants
) -> tuple[Floats, Floats]:
    """Each hour's mean of values that hold from `since` to `until`, and the share of the hour that they cover."""
    known = np.isfinite(values)
    since, until, values = since[known], until[known], values[known]

    # Cut each sample into pieces, one for each hour that it reaches into. A piece has a `sample` and an `hour`.
    first_hour = np.searchsorted(hour_ends, since, "right")
    last_hour = np.searchsorted(hour_starts, until, "left") - 1
    piece_counts = np.maximum(last_hour - first_hour + 1, 0)
    first_piece = np.cumsum(piece_counts) - piece_counts
    sample = np.repeat(np.arange(len(values)), piece_counts)
    hour = first_hour[sample] + np.arange(len(sample)) - first_piece[sample]

    seconds = np.minimum(until[sample], hour_ends[hour]) - np.maximum(since[sample], hour_starts[hour])
    shares = seconds / (hour_ends - hour_starts)[hour]
    covered = np.bincount(hour, shares, len(hour_starts)).astype(np.float64)
    weighted_sum = np.bincount(hour, shares * values[sample], len(hour_starts))
    return weighted_sum / np.where(covered > 0, covered, np.nan), covered
