"""A `full` meter with all the history that it keeps, and a correction that needs a part which few hours do."""

import functools
import json
import time

import msgspec

from models.registry import PROFILES
from stream_app.config.meter import MeterSettings
from stream_app.messages.readings import Rejection
from stream_app.meter.meter import Meter
from stream_app.meter.step import step
from stream_app.meter.storage import HOURLY_PARTS
from stream_app.worker.store import commands
from tests.stored.making import reading

SETTINGS = MeterSettings(profile="full")
NEXT = PROFILES["full"].history_hours + 200
CORRECTION = msgspec.structs.replace(reading("m", NEXT - 100 * 24), load=77.0)


def hours(start, stop):
    """Readings, counted from the first hour that the meter has not had."""
    return [reading("m", NEXT + hour) for hour in range(start, stop)]


def published_by(meter, readings):
    """Step the meter in memory, and return its forecasts and alerts by id, as JSON would give them."""
    messages = step(meter, [(each, time.time()) for each in readings])
    return {it.id: json.loads(msgspec.json.encode(it)) for it in messages if not isinstance(it, Rejection)}


@functools.cache
def _parts():
    meter = Meter("m", SETTINGS)
    published_by(meter, [msgspec.structs.replace(each, history=True) for each in hours(-NEXT, -1)] + hours(-1, 0))
    return meter.parts()


def in_memory():
    return Meter.restore("m", SETTINGS, _parts())


def import_command():
    return commands.new_command("import", "m", commands.pack(_parts()))


def part_that_only_the_correction_needs():
    """After `hours(0, 2)`, as the next hour is."""
    meter, asked = in_memory(), []
    published_by(meter, hours(0, 2))
    parts = meter.parts()

    def fetch(names):
        asked.extend(names)
        return {name: parts[name] for name in names}

    given = {name: parts[name] for name in (*HOURLY_PARTS, *meter.dump().needed_next)}
    published_by(Meter.restore("m", SETTINGS, given, fetch=fetch), [CORRECTION])
    return asked[0]
