"""Fetching weather from Open-Meteo, for meters that have a `weather_source`. docs/fetching.md is the user's guide.

`open_meteo` knows the provider's requests and answers, `client` sends them within the `limits`, `past` chooses the
endpoint for each day, and `hours` turns the values into ours. `offline` puts these together for files, with a `cache`.
The service's schedule is in `stream_app.worker.fetcher`. Importing this package alone loads none of them.
"""

from stream_app.fetching.errors import WeatherFetchError

__all__ = ["CREDIT", "FREE_USE", "WeatherFetchError"]

# The data's licence asks for this wherever the data is shown.
CREDIT = (
    "Weather data by Open-Meteo.com (https://open-meteo.com/), "
    "under CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/), changed to hourly means"
)
FREE_USE = (
    "Open-Meteo's free service is for non-commercial use only. For any other, "
    "set LOADSTREAM_WEATHER_KEY to the key of a plan, or give --weather-url for a server of your own"
)
