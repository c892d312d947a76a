"""From the provider's values to ours, which are means over the hour that starts at their stamp."""

import numpy as np

from models.arrays import Floats
from models.inputs import INPUTS
from models.periods import HOURS_PER_DAY
from stream_app.fetching.open_meteo import VARIABLES, Days, day_of
from stream_app.messages.weather import WeatherHour
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.weather_hours import weather_hours

# The wind is that at 100 m, where turbines are. Where a model has it only at 10 m, the one-seventh power law scales it.
WIND_FROM_10_M = (100 / 10) ** (1 / 7)


def days_for(starts: range) -> range:
    """The days that hold the stamps at both ends of these hours."""
    return range(day_of(starts[0]), day_of(starts[-1] + SECONDS_PER_HOUR) + 1)


def hourly_means(days: Days, starts: range, first_column: int = 0) -> dict[str, Floats]:
    """Each input in the UTC hours that begin at `starts`, with NaN where it is unknown or out of its range."""
    needed, unknown = days_for(starts), np.full((HOURS_PER_DAY, len(VARIABLES)), np.nan)
    columns = slice(first_column, first_column + len(VARIABLES))
    table = np.concatenate([days[day][:, columns] if day in days else unknown for day in needed])
    first_row = starts[0] // SECONDS_PER_HOUR - needed.start * HOURS_PER_DAY
    temperature, humidity, radiation, low_wind, high_wind = table[first_row : first_row + len(starts) + 1].T

    high_wind, scaled_wind = _in_range("wind", high_wind), _in_range("wind", low_wind * WIND_FROM_10_M)
    instants = {
        "temperature": _in_range("temperature", temperature),
        "wind": np.where(np.isnan(high_wind), scaled_wind, high_wind),
        "humidity": _in_range("humidity", humidity),
    }
    means = {name: (values[:-1] + values[1:]) / 2 for name, values in instants.items()}
    # The provider's radiation is a mean already, but of the hour that ends at its stamp.
    means["irradiance"] = _in_range("irradiance", radiation[1:])
    return {name: values.round(2) for name, values in means.items()}


def hours_of_days(days: Days, wanted: range) -> list[WeatherHour]:
    """The rows of an issue that covers some whole days."""
    starts = range(wanted.start * SECONDS_PER_DAY, wanted.stop * SECONDS_PER_DAY, SECONDS_PER_HOUR)
    return weather_hours(starts, hourly_means(days, starts))


def _in_range(name: str, values: Floats) -> Floats:
    return np.where((values >= INPUTS[name].lowest) & (values <= INPUTS[name].highest), values, np.nan)
