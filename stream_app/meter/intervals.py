"""For a meter with a `resolution`: its intervals as they close, and the forecast that each of them issues.

Intervals close by themselves, at their last sample or at any later one, and have no bearing on the hourly models. The
sub-hourly model builds on the hourly forecast, and is given a new one as each hour closes.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from models.subhourly import SubhourlyModel
from stream_app.messages.outgoing import Status
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import Forecast, packed
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import published_rows, status_of_models, warnings_of
from stream_app.meter.position import IntervalPosition
from stream_app.meter.products import IntervalForecast
from stream_app.meter.samples import Hour
from stream_app.meter.screening import SAME_LOAD
from stream_app.meter.verdicts import verdict_on
from stream_app.meter.weather import Weather

# How far a next-interval forecast goes.
REACH_HOURS = 4
# A meter is too slow if, this many hours running, no two of its intervals in a row were read.
SLOW_HOURS = 6
# Of a faster feed, one late sample is not worth working its interval out again.
SHORTEST_CORRECTING_SECONDS = 60


def _stage_of(meter: Meter) -> tuple[SubhourlyModel, IntervalPosition]:
    assert meter.subhourly
    assert meter.position.intervals
    return meter.subhourly, meter.position.intervals


def at_resolution(meter: Meter, loads: Sequence[float | None] | None) -> list[float] | None:
    """The loads of an hour's equal parts as those of the meter's intervals, or None if the parts are too long."""
    parts = meter.sampling.parts
    if not loads or len(loads) < parts:
        return None
    if len(loads) == parts:
        return [math.nan if load is None else load for load in loads]
    pieces = np.array(loads, np.float64).repeat(parts).reshape(parts, -1)
    counts = np.isfinite(pieces).sum(axis=1)
    is_covered = counts >= meter.settings.min_coverage * pieces.shape[1]
    means: list[float] = (np.nansum(pieces, axis=1) / np.where(is_covered, counts, np.nan)).tolist()
    return means


# Closing


def close_intervals(meter: Meter, start: int, loads: Sequence[float], weather: Weather) -> Iterator[int]:
    """Close the first intervals of the hour at `start`, unless they are closed. Yields when a forecast is due.

    The forecast at the hour's end is left to `issue`, since it needs the new hourly one.
    """
    (model, position), seconds = _stage_of(meter), meter.sampling.seconds_per_part
    if start + len(loads) * seconds <= position.closed_until:
        return
    has_just_begun = position.closed_until == start
    if position.closed_until <= start and position.followed_at != start:
        _move_to(meter, start)
    if position.followed_at < start and position.has_intervals and meter.position.closed_until not in (None, start):
        _follow_through_gap(meter, start, weather)
        if has_just_begun:
            yield start
    is_screened = meter.settings.screening and not (meter.calendar.declared and meter.is_declared(start))
    for place in range((position.closed_until - start) // seconds, len(loads)):
        load = _usable(meter, start, loads[place])
        baseline = meter.baseline_of(load, position.closed_until, position.closed_until + seconds)
        position.load = load if model.take(baseline, is_screened) or math.isnan(baseline) else math.nan
        if not math.isnan(load):
            meter.note_load(position.closed_until, load, meter.spec.resolution_minutes)
        position.closed_until += seconds
        if place + 1 < meter.sampling.parts:
            yield position.closed_until


def is_closed_by(meter: Meter, begin: int) -> bool:
    """Whether a sample that begins then completes the first open interval, or lies after it."""
    return _measured_until(meter, begin) >= _stage_of(meter)[1].closed_until + meter.sampling.seconds_per_part


def _measured_until(meter: Meter, begin: int) -> int:
    """A register's reading measures the time before it, and any other sample the interval after it."""
    return begin if meter.sampling.quantity == "register" else begin + meter.sampling.interval


def close_sampled(meter: Meter, begin: int, weather: Weather) -> Iterator[int]:
    """As `close_intervals`, for those that a sample at `begin` has completed or left behind in the open hours."""
    samples, sampling, clock, position = meter.samples, meter.sampling, meter.clock, _stage_of(meter)[1]
    seconds, start, learned_until = sampling.seconds_per_part, clock.hour_start(begin), meter.position.closed_until or 0
    if start < learned_until:
        return
    if begin < position.closed_until and sampling.interval >= SHORTEST_CORRECTING_SECONDS:
        # A register's reading also ends the interval before its own.
        stop = (begin - start) // seconds + 1
        first = max(stop - 1 - (sampling.quantity == "register"), 0)
        correct_intervals(
            meter, start, [math.nan] * first + samples.interval_loads(start, first, stop, sampling, clock)
        )
    if (measured_until := _measured_until(meter, begin)) < position.closed_until + seconds:
        return
    position.has_intervals, starts = position.slow_hours < SLOW_HOURS, [start]
    if position.closed_until < start:
        # Hours before this one may be waiting out their grace.
        starts[:0] = sorted(samples.starts_between(max(clock.hour_start(position.closed_until), learned_until), start))
    for each in starts:
        first = (position.closed_until - each) // seconds if position.closed_until > each else 0
        if first < (stop := min((measured_until - each) // seconds, sampling.parts)):
            loads = samples.interval_loads(each, first, stop, sampling, clock)
            yield from close_intervals(meter, each, [math.nan] * first + loads, weather)


def close_hours_intervals(meter: Meter, hour: Hour, weather: Weather) -> Iterator[int]:
    """As `close_intervals`, for what is left of an hour that is about to close. This also finds a meter too slow."""
    position, is_read = _stage_of(meter)[1], not math.isnan(hour.load)
    if hour.intervals and is_read:
        is_sparse = all(math.isnan(one + other) for one, other in pairwise(hour.intervals))
        position.slow_hours = min(position.slow_hours + 1, SLOW_HOURS) if is_sparse else 0
    if hour.intervals or is_read:
        position.has_intervals = bool(hour.intervals) and position.slow_hours < SLOW_HOURS
    yield from close_intervals(meter, hour.start, hour.intervals or [math.nan] * meter.sampling.parts, weather)


def correct_intervals(meter: Meter, start: int, loads: Sequence[float]) -> None:
    """Give the model the loads of those of an hour's intervals that are closed."""
    (model, position), parts, seconds = _stage_of(meter), meter.sampling.parts, meter.sampling.seconds_per_part
    count = (position.closed_until - start) // seconds
    # The model has one place for the hour that autumn repeats.
    if count <= parts or not meter.clock.is_first_pass(start):
        for place, load in enumerate(loads[: max(count, 0)]):
            if math.isnan(load):
                continue
            meter.note_load(begin := start + place * seconds, load, meter.spec.resolution_minutes)
            if not math.isnan(baseline := meter.baseline_of(load, begin, begin + seconds)):
                model.correct(meter.clock.wall_hour(start) * parts + place, baseline)


def follow_hour(meter: Meter) -> None:
    """Give the model the hourly forecast, after an hour has closed or the meter has relearned."""
    position, end = _stage_of(meter)[1], meter.position.closed_until
    if end is None or math.isnan(meter.position.expected):
        return
    if position.closed_until <= end:
        _move_to(meter, end)
    if position.followed_at <= end:
        _follow(meter, meter, end)


def _follow(meter: Meter, issuer: Meter, issued_at: int) -> None:
    """`issuer` is the meter or a copy of it, and has just closed the hours up to `issued_at`."""
    (model, position), rows = _stage_of(meter), published_rows(issuer)
    if issuer.clock.is_repeated(issuer.timeline.hour):
        # The hourly models may have stood still since the meter was opened, and so expect no weather.
        issuer.ensemble.drivers.recall_forecasts()
    if np.isfinite(rows).all():
        model.follow(issuer.ensemble, rows)
        position.followed_at = issued_at


def _move_to(meter: Meter, start: int) -> None:
    """Bring the model, which goes by the wall clock, to the hour at `start`."""
    (model, position), parts, clock = _stage_of(meter), meter.sampling.parts, meter.clock
    target = clock.wall_hour(start) * parts
    is_next = position.closed_until and clock.hour_end(clock.hour_start(position.closed_until - 1)) == start
    if not is_next or position.closed_until < min(start, clock.hour_start(start - 1) + SECONDS_PER_HOUR):
        position.load = math.nan
    if is_next or target < model.position:
        model.skip_to(model.position + -model.position % parts)
        if target != model.position:
            model.move_clock((target - model.position) // parts)
    model.skip_to(target)
    position.closed_until = start


def _follow_through_gap(meter: Meter, start: int, weather: Weather) -> None:
    """The hourly models will pass the hours before `start` only when this one closes. A copy does so now."""
    copy = meter.copy()
    for hour in copy.samples.hours(copy.position.closed_until or 0, start, copy.sampling, copy.clock):
        verdict, _ = verdict_on(copy, hour, weather)
        copy.close_hour(hour.start, hour.load, hour.temperature, weather, verdict, hour.inputs)
    copy.pass_gap(start, weather)
    _follow(meter, copy, start)


def _usable(meter: Meter, start: int, load: float) -> float:
    """NaN in an excluded period, and for as long as a load stands at the value that screening found to be a fault."""
    screen, baseline = meter.screen, meter.baseline_of(load, start, start + SECONDS_PER_HOUR)
    is_stuck = screen.faulty and not screen.held and math.isclose(baseline, screen.last, rel_tol=SAME_LOAD)
    is_excluded = meter.relearning.exclusions and meter.relearning.excludes(start, meter.clock)
    return math.nan if is_stuck or is_excluded else load


# Forecasting


def next_interval(meter: Meter) -> IntervalForecast | None:
    """The forecast from the end of the last closed interval, unless the meter has none."""
    model, position = _stage_of(meter)
    issued_at = position.closed_until
    if not position.has_intervals or position.followed_at < meter.clock.hour_start(issued_at - 1):
        return None
    status: Status = "stale" if math.isnan(position.load) else status_of_models(meter)
    settings = meter.settings
    return IntervalForecast(
        issued_at=issued_at,
        status=status,
        unit=settings.unit,
        columns=meter.spec.columns,
        packed_rows=packed(model.next_rows()),
        warnings=warnings_of(meter),
        capacity=settings.capacity,
        changes=meter.changes_from(issued_at, REACH_HOURS),
        resolution_minutes=meter.spec.resolution_minutes,
        load=position.load,
    )


def next_interval_of(forecast: Forecast, issued_at: int, meter: Meter) -> IntervalForecast | None:
    """For a meter that has no recent intervals to go by: the same intervals as in the hourly forecast."""
    if not forecast.packed_intervals:
        return None
    minutes = forecast.resolution_minutes
    span, first = meter.clock.interval_span(forecast.issued_at, minutes), (issued_at - forecast.issued_at) // 60
    steps = span.steps[first // minutes :][: REACH_HOURS * 60 // minutes]
    return IntervalForecast(
        issued_at=issued_at,
        status=forecast.status,
        unit=forecast.unit,
        columns=forecast.columns,
        packed_rows=packed(forecast.unrounded_interval_rows()[steps]),
        warnings=forecast.warnings,
        capacity=forecast.capacity,
        changes=meter.changes_from(issued_at, REACH_HOURS),
        resolution_minutes=minutes,
        load=math.nan,
    )
