"""Readings to send, and what the step function alone makes of them."""

import datetime as dt
import json
import math
import random
import time

import msgspec

from stream_app.config.meter import MeterSettings
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.meter.step import step

START = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
# Tests of the plumbing use the model that has no kernels to compile.
NAIVE = ("--model", "naive")
NAIVE_SETTINGS = MeterSettings(model="naive")
# With this grace, no further hour falls due for half an hour, whenever the tests run.
_HALF_AN_HOUR_AGO = int(time.time()) - 1800
GRACE = f"{_HALF_AN_HOUR_AGO % 3600}s"


def stamp(hour):
    return f"{START + dt.timedelta(hours=hour):%Y-%m-%dT%H:%M:%SZ}"


def reading(meter, hour, load=None, **extras):
    if load is None:
        load = 100 + 20 * math.sin(hour * math.tau / 24) - 10 * (hour // 24 % 7 > 4) + random.Random(hour).gauss(0, 2)
    return {"meter": meter, "timestamp": stamp(hour), "load": round(load, 2), **extras}


def overdue(meter, hours):
    """A live reading, after which this many hourly forecasts are due with a grace of `GRACE`."""
    return reading(meter, (_HALF_AN_HOUR_AGO - int(START.timestamp())) // 3600 - 1 - hours, 100)


def series(meter, hours, **extras):
    return [reading(meter, hour, **extras) for hour in hours]


def stepped(readings, settings=NAIVE_SETTINGS):
    """The messages of one meter's readings, by id, as JSON would give them."""
    meter = Meter(readings[0]["meter"], settings)
    arrivals = [(each, time.time()) for each in msgspec.convert(readings, list[Reading])]
    return {message.id: json.loads(msgspec.json.encode(message)) for message in step(meter, arrivals)}


def latest_of(readings, product="next-day"):
    return [message for name, message in stepped(readings).items() if f"/{product}/" in name][-1]
