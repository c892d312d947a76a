"""Recorded readings through the step function, and what it has to say of them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from stream_app.evaluate.trails import TrailKeeper
from stream_app.messages.outgoing import Alert, NextDay
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.meter import Meter
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER, Weather

# What the live service would have sent to the alerts and rejected topics.
Notice = Alert | Rejection
NOTICES_SHOWN = 5


def learn(
    meter: Meter, readings: Iterable[Reading], weather: Weather = NO_WEATHER, keeper: TrailKeeper | None = None
) -> list[Notice]:
    """Advance the meter by hourly readings, each received as its hour ends."""
    notices = []
    for reading in readings:
        for result in chain.from_iterable(
            take(meter, reading, reading.timestamp.timestamp() + SECONDS_PER_HOUR, weather)
        ):
            if not isinstance(result, Notice):
                if keeper:
                    keeper.note(result)
            elif is_notice(result):
                notices.append(result)
    return notices


def is_notice(result: Notice) -> bool:
    """A file's past hours come without weather forecasts as a matter of course. Their warnings still say so.

    The reader has told of the hours that are incomplete.
    """
    return not (isinstance(result, Alert) and result.kind in ("no-weather", "incomplete"))


def notice_lines(meter: str, notices: Sequence[Notice]) -> Iterator[str]:
    """The first few, and a count of the rest."""
    for notice in notices[:NOTICES_SHOWN]:
        if isinstance(notice, Alert):
            yield f"{meter!r}: {notice.timestamp:%Y-%m-%d %H:%M} UTC, {notice.kind}: {notice.message}"
        else:
            yield f"{meter!r}: not used: {notice.reason}: {notice.payload}"
    if len(notices) > NOTICES_SHOWN:
        yield f"{meter!r}: and {len(notices) - NOTICES_SHOWN:,} more alerts or unused readings"


def uneven_ends(forecasts: Sequence[NextDay]) -> Iterator[str]:
    """A warning if the meters' forecasts are for different days, which a reader might otherwise add up."""
    first, last = (pick(forecasts, key=lambda day: day.tomorrow.date) for pick in (min, max))
    if behind := sum(day.tomorrow.date < last.tomorrow.date for day in forecasts):
        yield (
            f"The meters' readings end on different days, and so do their forecasts: {behind:,} of {len(forecasts):,}"
            f" end before {last.tomorrow.date} (earliest: {first.meter!r}, on {first.tomorrow.date})"
        )
