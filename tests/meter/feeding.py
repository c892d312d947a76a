"""Readings for the meter's tests."""

import datetime as dt

from stream_app.config.meter import MeterSettings
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.meter.step import step


def hourly(loads, start="2024-01-01T00:00Z", meter="m", temperatures=None):
    first = dt.datetime.fromisoformat(start).astimezone(dt.UTC)
    return [
        Reading(
            meter, first + dt.timedelta(hours=i), float(load), None if temperatures is None else float(temperatures[i])
        )
        for i, load in enumerate(loads)
    ]


def new_meter(**settings):
    return Meter("m", MeterSettings(**settings))


def feed(meter, readings, *weather):
    """Step with each reading received an hour after its stamp."""
    return list(step(meter, [(reading, reading.timestamp.timestamp() + 3600) for reading in readings], *weather))


def only(kind, messages):
    return [message for message in messages if isinstance(message, kind)]
