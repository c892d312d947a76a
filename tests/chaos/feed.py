"""The input of a run, which depends on nothing but the number of hours."""

import math

from stream_app.config.meter import MeterSettings
from tests.worker.series import reading, stamp

STATION = "town"
METERS = [f"meter-{number}" for number in range(6)]
# These are `full`, so each has a second key and is loaded in part. The others are `light`.
FULL_METERS = METERS[1:3]
CONFIGURATION = f'profile = "light"\nstation = "{STATION}"\n' + "".join(
    f'[meters.{meter}]\nprofile = "full"\n' for meter in FULL_METERS
)
# This meter is reset just before this hour.
RESET = METERS[1], 20


def settings_of(meter):
    return MeterSettings(profile="full" if meter in FULL_METERS else "light", station=STATION)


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
