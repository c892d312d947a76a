"""What a meter's forecast is made of, and what it would be in other weather. Both leave the meter as it is."""

import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.ensemble.explanation import change_by_temperature, parts_of
from models.periods import HOURS_PER_DAY
from models.spec import FORECAST
from stream_app.errors import InvalidInputError
from stream_app.messages.outgoing import Instant, Status, WarningKind
from stream_app.meter.clock import clock_of, instant
from stream_app.meter.forecast import VALUE_TYPE, Forecast, messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import packed_intervals
from stream_app.meter.rolling import stale_forecasts
from stream_app.meter.rows import decimals_of
from stream_app.meter.weather import Weather


class Explanation(msgspec.Struct, kw_only=True):
    """Each of the `hours` has a `timestamp`, its `forecast`, and a number for each of `parts`, which add up to it."""

    meter: str
    issued_at: Instant
    status: Status
    unit: str | None
    warnings: tuple[WarningKind, ...]
    parts: list[str]
    hours: list[dict[str, Any]]


def explain(meter: Meter, forecast: Forecast, weather: Weather) -> Explanation:
    """For the hours of the next-day message. Raises `InvalidInputError` if the meter has moved past the forecast."""
    issuer, published = _issuer(meter, forecast, weather), forecast.rows()[:, FORECAST]
    parts = parts_of(issuer.ensemble, published)
    # What a shutdown takes away is its day's doing, and none of the rest applies to it.
    is_shut = _is_shut(issuer, forecast)
    for name in parts.keys() - {"usual"}:
        parts[name][is_shut] = (published - parts["usual"])[is_shut] if name == "holiday" else 0.0

    decimals = decimals_of(forecast.unrounded_rows())
    parts = {name: values.round(decimals) for name, values in parts.items()}
    parts["recent"] = (parts["recent"] + published - sum(parts.values())).round(decimals)
    # Adding zero turns −0 into 0.
    rows, span = np.array([published, *parts.values()]).T + 0.0, clock_of(forecast.timezone).span(forecast.issued_at)
    names, rows = list(parts), rows[span.steps]
    if forecast.changes:
        adjusted = np.array([row.forecast for row in messages_of(meter.id, forecast)[1].hours])
        adjustment = (adjusted - rows[:, 0]).round(max(decimals, decimals_of(adjusted[None].astype(VALUE_TYPE))))
        names, rows = [*names, "adjustment"], np.column_stack([adjusted, rows[:, 1:], adjustment + 0.0])
    return Explanation(
        meter=meter.id,
        issued_at=instant(forecast.issued_at),
        status=forecast.status,
        unit=forecast.unit,
        warnings=forecast.warnings,
        parts=names,
        hours=[
            {"timestamp": instant(start), **dict(zip(["forecast", *names], row, strict=True))}
            for start, row in zip(span.starts, rows.tolist(), strict=True)
        ],
    )


def what_if(meter: Meter, forecast: Forecast, weather: Weather, temperature_offset: float) -> Forecast:
    """The forecast if every coming hour were warmer by so many °C. Raises `InvalidInputError`, as `explain` does."""
    issuer, rows = _issuer(meter, forecast, weather), forecast.unrounded_rows()
    if not temperature_offset:
        return forecast
    if not issuer.timeline.input("temperature").observations or forecast.status == "fallback":
        # Nothing is known of what the temperature does, which is not to say that it does nothing.
        return msgspec.structs.replace(forecast, warnings=tuple(dict.fromkeys([*forecast.warnings, "no-weather"])))

    change = np.where(_is_shut(issuer, forecast), 0.0, change_by_temperature(issuer.ensemble, temperature_offset))
    floor = -math.inf if issuer.ensemble.intervals.has_exported else 0.0
    moved = np.maximum(rows + change[:, None], floor).astype(VALUE_TYPE)
    tomorrow = slice(midnight := HOURS_PER_DAY - issuer.timeline.hour % HOURS_PER_DAY, midnight + HOURS_PER_DAY)
    peak = forecast.peak + float(moved[tomorrow, FORECAST].max() - rows[tomorrow, FORECAST].max())
    intervals = packed_intervals(issuer, moved.astype(np.float64))
    return msgspec.structs.replace(forecast, packed_rows=moved.tobytes(), peak=peak, packed_intervals=intervals)


def _issuer(meter: Meter, forecast: Forecast, weather: Weather) -> Meter:
    """A copy of the meter as it was when it made the forecast, which may be one by the clock."""
    issued_at = forecast.issued_at
    if meter.position.closed_until == issued_at:
        return meter.copy()
    for copy, _ in stale_forecasts(meter, issued_at, weather, since=issued_at):
        return copy
    raise InvalidInputError(f"meter {meter.id!r} has taken history since its latest forecast; send it a live reading")


def _is_shut(meter: Meter, forecast: Forecast) -> NDArray[np.bool_]:
    blank = np.full(forecast.unrounded_rows().shape, np.nan)
    rows = meter.shutdowns.applied_to(blank, meter.calendar, meter.timeline.hour, meter.spec)
    is_shut: NDArray[np.bool_] = np.isfinite(rows[:, FORECAST])
    return is_shut
