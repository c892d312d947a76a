"""What a user can tell a meter to do with its history. Each yields the output of its stages, as `step.take` does."""

import datetime as dt
from collections.abc import Iterator

from stream_app.errors import InvalidInputError
from stream_app.meter import relearning
from stream_app.meter.meter import Meter
from stream_app.meter.position import Reason
from stream_app.meter.step import Output, issue
from stream_app.meter.weather import NO_WEATHER, Weather

MOST_EXCLUSIONS = 1000


def relearn(meter: Meter, weather: Weather = NO_WEATHER, reason: Reason = "command") -> Iterator[Output]:
    """Learn from the history afresh, and issue the latest forecast again."""
    position = meter.position
    if position.closed_until is None:
        return
    yield from relearning.relearn(meter, weather, reason, position.closed_until)
    if position.stale_published_until > position.closed_until:
        # The latest is one by the clock, which is then due again.
        position.stale_published_until = meter.clock.hour_start(position.stale_published_until - 1)
    else:
        yield issue(meter)


def exclude(
    meter: Meter, first: dt.datetime, until: dt.datetime, *, undo: bool = False, weather: Weather = NO_WEATHER
) -> Iterator[Output]:
    """Keep the hours that a period touches from the models, or with `undo` give them back. Raises `InvalidInputError`.

    A time without an offset is on the meter's clock. If the period is past, the meter relearns.
    """
    clock, state, timeline = meter.clock, meter.relearning, meter.timeline
    start, end = (
        int((each if each.tzinfo else each.replace(tzinfo=clock.zone)).timestamp()) for each in (first, until)
    )
    if end <= start:
        raise InvalidInputError("the period must end after it starts")
    start, end = clock.hour_start(start), clock.hour_end(clock.hour_start(end - 1))
    closed_until = meter.position.closed_until or 0
    oldest = clock.start_of(timeline.hour - timeline.length) if closed_until else 0
    state.set_excluded(0, oldest, is_excluded=False)
    if len(state.exclusions) >= MOST_EXCLUSIONS and not undo:
        raise InvalidInputError(f"a meter can have {MOST_EXCLUSIONS:,} excluded periods; join some, or undo them")

    def seconds_excluded() -> int:
        """Of the history."""
        return sum(max(min(stop, closed_until) - max(begin, oldest), 0) for begin, stop in state.exclusions)

    before = seconds_excluded()
    state.set_excluded(start, end, is_excluded=not undo)
    if seconds_excluded() != before:
        yield from relearn(meter, weather, "exclusion")
