"""A meter's recent and coming hours as a CSV file."""

import re
from zoneinfo import ZoneInfo

from aiohttp import web
from msgspec import UNSET, to_builtins

from stream_app.config.meter import MeterSettings
from stream_app.messages.outgoing import HourRow
from stream_app.messages.text import csv_line
from stream_app.meter.calendar import calendar_of
from stream_app.meter.columns import further_columns
from stream_app.meter.inspection import PastHour

# Later releases' columns come last. Then come the meter's own inputs, further quantiles, `over_capacity` and
# `baseline`.
COLUMNS = (
    *("meter", "timestamp", "local_time", "unit"),
    *("load", "next_hour", "day_ahead", "temperature", "holiday", "fault", "screened_load"),
    *("forecast", "p05", "p10", "p90", "p95", "mean"),
    *("irradiance", "wind", "humidity"),
)


def csv_download(meter: str, settings: MeterSettings, past: list[PastHour], coming: list[HourRow]) -> web.Response:
    hours: list[PastHour | HourRow] = [*past, *(it for it in coming if not past or it.timestamp > past[-1].timestamp)]
    own = settings.own_inputs
    further = further_columns([settings], with_minutes=False)
    further += ["baseline"] if any(hour.baseline is not UNSET for hour in coming) else []
    holidays = calendar_of(settings.holidays, settings.special_days).names
    headings = (f"inputs.{name}" if name in (*COLUMNS, *further) else name for name in own)
    lines, zone = [csv_line([*COLUMNS, *headings, *further])], ZoneInfo(settings.timezone)
    for hour in hours:
        local = hour.timestamp.astimezone(zone)
        cells = to_builtins(hour) | {
            "meter": meter,
            "timestamp": f"{hour.timestamp:%Y-%m-%dT%H:%M:%SZ}",
            "local_time": f"{local:%Y-%m-%d %H:%M}",
            "unit": settings.unit,
            "holiday": holidays.get(local.date()),
        }
        inputs = hour.inputs if isinstance(hour, PastHour) else {}
        lines.append(csv_line([*map(cells.get, COLUMNS), *map(inputs.get, own), *map(cells.get, further)]))
    name = re.sub(r"[^A-Za-z0-9]+", "-", meter)[:100].strip("-") or "meter"
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"', "X-Content-Type-Options": "nosniff"}
    return web.Response(text="\r\n".join([*lines, ""]), content_type="text/csv", headers=headers)
