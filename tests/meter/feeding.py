"""Readings for the meter's tests."""

import datetime as dt

import numpy as np
from msgspec.structs import replace

from stream_app.config.meter import MeterSettings
from stream_app.messages.outgoing import Alert
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.meter.step import step

START = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)


def sampled(values, minutes, first=0.0):
    return [Reading("m", START + dt.timedelta(minutes=first + minutes * i), float(v)) for i, v in enumerate(values)]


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


def kinds(messages):
    return [alert.kind for alert in only(Alert, messages)]


def reopened(meter, **settings):
    return Meter.restore(meter.id, replace(meter.settings, **settings), meter.parts())


def stored_loads(meter):
    """Every hour's load as it was read."""
    return np.array([hour.load for _, hour in meter.history.hours(meter.position.closed_until)])


def screened_hours(meter):
    """The numbers of the hours that are kept from the models, counted from the meter's first."""
    return [n for n, (_, hour) in enumerate(meter.history.hours(meter.position.closed_until)) if hour.verdict]
