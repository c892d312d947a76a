"""The input of a run, which depends on nothing but the number of hours."""

import math

from stream_app.config.meter import MeterSettings
from tests.worker.series import reading, stamp

STATION = "town"
SETTINGS = MeterSettings(profile="light", station=STATION)
FLAGS = ("--profile", "light", "--station", STATION)
METERS = [f"meter-{number}" for number in range(6)]
# This meter is reset just before this hour.
RESET = METERS[1], 20


def weather_of(hour):
    """An issue every 6 hours. It is sent before the hour's readings, whose forecasts are the first that may use it."""
    if hour % 6:
        return None
    ahead = range(hour, hour + 54)
    hours = [{"timestamp": stamp(at), "temperature": round(9 * math.sin(at / 7) + hour % 5, 1)} for at in ahead]
    return {"station": STATION, "issued_at": stamp(hour + 1), "hours": hours}


def readings_of(meter, hour):
    """The hour's reading, and now and then a correction, whose effect depends on its place in the order."""
    own = reading(meter, hour)
    own["load"] = round(own["load"] * (1 + METERS.index(meter)), 2)
    is_corrected = hour % 5 == 4
    return [own, reading(meter, hour - 3, own["load"] + 7)] if is_corrected else [own]
