"""A load that follows the temperature, and weather to send."""

import math
import random

from tests.worker.series import reading, stamp

HOURS = 420


def heated(meter, hours=HOURS):
    source, warmth, readings = random.Random(1), 0.0, []
    for hour in range(hours):
        warmth = 0.9 * warmth + source.gauss(0, 1.5)
        load = 100 + 20 * math.sin(hour * math.tau / 24) - 3 * warmth + source.gauss(0, 0.5)
        readings.append(reading(meter, hour, load, temperature=round(5 + warmth, 1)))
    return readings


def issue(station, issued, temperature, hours=range(HOURS, HOURS + 48)):
    rows = [{"timestamp": stamp(hour), "temperature": temperature} for hour in hours]
    return {"station": station, "issued_at": stamp(issued), "hours": rows}


def write_readings(path, readings):
    rows = ("{timestamp},{meter},{load},{temperature}\n".format(**each) for each in readings)
    path.write_text("timestamp,meter,load,temperature\n" + "".join(rows))
    return path
