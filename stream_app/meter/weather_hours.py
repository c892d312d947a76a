"""Columns of inputs as the hours of a weather issue, whether they come from a file or were fetched."""

import math
from collections.abc import Iterable, Mapping

from models.arrays import Floats
from stream_app.messages.weather import WeatherHour
from stream_app.meter.clock import instant


def weather_hours(starts: Iterable[float], inputs: Mapping[str, Floats]) -> list[WeatherHour]:
    """Each input has a value or NaN for each start. Hours of which nothing is known are left out."""
    hours = []
    for start, *row in zip(starts, *(values.tolist() for values in inputs.values()), strict=True):
        if known := {name: value for name, value in zip(inputs, row, strict=True) if not math.isnan(value)}:
            hours.append(WeatherHour.of(instant(start), known))
    return hours
