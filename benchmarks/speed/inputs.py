"""What weather adds to a meter's hour and to its state, on a made-up meter in this process."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.speed.rows import Row
from stream_app.evaluate.recorded_weather import issues_ahead
from stream_app.meter.station import Station
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import START, feed, hourly, new_meter, reopened
from tests.models import skies
from tests.models.driving import city

LEARNED_HOURS, TIMED_HOURS, TRIALS = 1100, 500, 10


def measure(_: Path) -> Iterator[Row]:
    hours = LEARNED_HOURS + TIMED_HOURS + 60
    air, sun, wind = skies.temperature(hours), skies.irradiance(hours), skies.wind(hours)
    seconds, wrong_air = START.timestamp() + 3600.0 * np.arange(hours), air + skies.wandering(hours, 4)
    everything = {"temperature": wrong_air, "irradiance": sun, "wind": wind, "humidity": np.full(hours, 70.0)}
    cases = {
        "a thermometer": (0.0, {}),
        "a temperature forecast too": (0.0, {"temperature": wrong_air}),
        "all four inputs, panels and turbines": (0.05 * sun + 30 * skies.turbine(wind), everything),
    }
    for profile in ("full", "light"):
        for name, (generation, forecasts) in cases.items():
            readings = hourly(city(hours) - generation, temperatures=air)
            weather = Station.of(issues_ahead("m", seconds, forecasts)) if forecasts else NO_WEATHER
            learned, times = new_meter(profile=profile), []
            feed(learned, readings[:LEARNED_HOURS], weather)
            for _trial in range(TRIALS):
                meter, started = reopened(learned), time.process_time()
                for reading in readings[LEARNED_HOURS:][:TIMED_HOURS]:
                    list(take(meter, reading, reading.timestamp.timestamp() + 3600, weather))
                    meter.dump()
                times.append(time.process_time() - started)
            size = sum(map(len, meter.parts().values()))
            yield Row(
                f"An hour of a `{profile}` meter with {name}",
                f"{min(times) / TIMED_HOURS * 1e6:.0f} µs, {size / 1000:.1f} kB",
            )
