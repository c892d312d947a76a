"""Which endpoint gives the weather of which day."""

from collections.abc import Awaitable, Callable, Collection

import numpy as np

from stream_app.fetching.errors import BadRequestError, NoEndpointError, WeatherFetchError
from stream_app.fetching.open_meteo import Days, Endpoint

# The archive's reanalysis is five days behind. A day that is this old has it, and will not change again.
FINAL_AFTER_DAYS = 7
# The days from today that the forecast endpoint has.
FORECAST_REACH = range(-92, 16)
# 1940-01-01 and 2016-01-01.
ARCHIVE_FROM, PREVIOUS_RUNS_FROM = -10_958, 16_801

# Fetches some days of one cell from an endpoint.
GetDays = Callable[[Endpoint, Collection[int]], Awaitable[Days]]


async def best_days(get: GetDays, wanted: Collection[int], today: int) -> tuple[Days, WeatherFetchError | None]:
    """Old days from the archive, and from the forecast endpoint the rest and what the archive lacks.

    Also returns why there was no archive, as with a plan that does not cover it.
    """
    days: Days = {}
    no_archive = None
    if old := [day for day in wanted if ARCHIVE_FROM <= day <= today - FINAL_AFTER_DAYS]:
        try:
            days = await get(Endpoint.ARCHIVE, old)
        except (NoEndpointError, BadRequestError) as error:
            no_archive = error
    lacking = [day for day in wanted if day - today in FORECAST_REACH and not (day in days and is_whole(days, day))]
    if lacking:
        for day, values in (await get(Endpoint.FORECAST, lacking)).items():
            days[day] = np.where(np.isnan(days[day]), values, days[day]) if day in days else values
    return days, no_archive


def is_whole(days: Days, day: int) -> bool:
    """Whether a day has all its temperatures. Another variable may be missing for good, where a model lacks it."""
    return not np.isnan(days[day][:, 0]).any()
