"""For a meter with `days`: when its extended forecast is issued, and with what weather."""

import numpy as np

from models.arrays import Floats
from models.periods import HORIZON, HOURS_PER_DAY
from stream_app.meter.clock import SECONDS_PER_HOUR, date_of
from stream_app.meter.forecast import Forecast, packed
from stream_app.meter.input_watch import blank_impossible
from stream_app.meter.meter import Meter
from stream_app.meter.products import ExtendedForecast
from stream_app.meter.weather import WEATHER_HOURS, Weather, worth_asking
from stream_app.meter.weather_watch import blank_implausible

# On the meter's clock.
ISSUE_HOURS = (4, 10, 16, 22)
# The one that is scored for the days after tomorrow, whatever the gate.
SCORED_ISSUE_HOUR = 10


def is_extended_due(meter: Meter, issued_at: int, last_issued_at: int) -> bool:
    """Whether one goes with the hourly forecast of this time. `last_issued_at` is as `Position.extended_at`."""
    return last_issued_at in (0, issued_at) or meter.clock.wall_hour(issued_at) % HOURS_PER_DAY in ISSUE_HOURS


def extended_forecast(meter: Meter, forecast: Forecast, weather: Weather) -> ExtendedForecast:
    """It begins with the hours of `forecast`, which the meter has just made."""
    assert meter.extended
    clock, issued_at = meter.clock, forecast.issued_at
    span, hours = clock.span(issued_at, meter.settings.days), (meter.settings.days + 1) * HOURS_PER_DAY
    coming = _coming_inputs(meter, weather, issued_at, hours)
    rows = meter.extended.forecast(meter.ensemble, forecast.unrounded_rows().astype(np.float64), coming, hours)
    rows[HORIZON:] = meter.shutdowns.applied_to(rows, meter.calendar, meter.timeline.hour, meter.spec)[HORIZON:]
    days = sorted({clock.wall_hour(start) // HOURS_PER_DAY for start in span.starts[span.midnight :]})
    return ExtendedForecast(
        issued_at=issued_at,
        status=forecast.status,
        unit=forecast.unit,
        columns=forecast.columns,
        packed_rows=packed(rows[: span.steps.max() + 1]),
        warnings=forecast.warnings,
        capacity=forecast.capacity,
        changes=meter.changes_from(issued_at, hours + 1),
        timezone=forecast.timezone,
        holidays=[meter.calendar.names.get(date_of(day)) for day in days],
        peak=forecast.peak,
    )


def _coming_inputs(meter: Meter, weather: Weather, issued_at: int, hours: int) -> dict[str, Floats]:
    """For each input that has a forecast: what can be true of it, for so many hours of the wall clock."""
    timeline, coming = meter.timeline, {}
    starts = np.array([meter.clock.start_of(timeline.hour + k) for k in range(hours)])
    steps = (starts - starts[0]) // SECONDS_PER_HOUR
    for name in worth_asking(weather, [name for name in meter.spec.inputs if name in timeline.inputs], issued_at):
        watch = meter.weather_watch.get(name)
        if not watch or not watch.has_forecast(timeline.hour):
            continue
        values = np.full(steps[-1] + WEATHER_HOURS, np.nan)
        for first in range(0, steps[-1] + 1, WEATHER_HOURS):
            if (known := weather.values(name, int(starts[0]) + first * SECONDS_PER_HOUR, issued_at)) is not None:
                values[first : first + WEATHER_HOURS] = known
        coming[name] = values = values[steps]
        if name == "temperature":
            blank_implausible(timeline.input(name), timeline.hour, values)
        else:
            blank_impossible(name, values, meter.settings.sentinels)
    return coming
