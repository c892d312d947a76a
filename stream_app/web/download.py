"""A meter's recent and coming hours as a CSV file."""

import re
from zoneinfo import ZoneInfo

from aiohttp import web
from msgspec import to_builtins

from stream_app.messages.outgoing import HourRow
from stream_app.messages.text import csv_line
from stream_app.meter.forecast import messages_of
from stream_app.meter.inspection import PastHour
from stream_app.meter.meter import Meter

# Later releases' columns come last. Then come the meter's own inputs, its further quantiles, and `over_capacity`.
COLUMNS = (
    *("meter", "timestamp", "local_time", "unit"),
    *("load", "next_hour", "day_ahead", "temperature", "holiday", "fault", "screened_load"),
    *("forecast", "p05", "p10", "p90", "p95", "mean"),
    *("irradiance", "wind", "humidity"),
)


def csv_download(meter: Meter, past: list[PastHour]) -> web.Response:
    coming = messages_of(meter.id, meter.latest)[1].hours if meter.latest else []
    hours: list[PastHour | HourRow] = [*past, *(it for it in coming if not past or it.timestamp > past[-1].timestamp)]
    own = meter.settings.own_inputs
    further = [name for name in meter.spec.columns if name not in COLUMNS]
    further += ["over_capacity"] if meter.settings.capacity is not None else []
    headings = (f"inputs.{name}" if name in (*COLUMNS, *further) else name for name in own)
    lines, zone = [csv_line([*COLUMNS, *headings, *further])], ZoneInfo(meter.settings.timezone)
    for hour in hours:
        local = hour.timestamp.astimezone(zone)
        cells = to_builtins(hour) | {
            "meter": meter.id,
            "timestamp": f"{hour.timestamp:%Y-%m-%dT%H:%M:%SZ}",
            "local_time": f"{local:%Y-%m-%d %H:%M}",
            "unit": meter.settings.unit,
            "holiday": meter.calendar.names.get(local.date()),
        }
        inputs = hour.inputs if isinstance(hour, PastHour) else {}
        lines.append(csv_line([*map(cells.get, COLUMNS), *map(inputs.get, own), *map(cells.get, further)]))
    name = re.sub(r"[^A-Za-z0-9]+", "-", meter.id)[:100].strip("-") or "meter"
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"', "X-Content-Type-Options": "nosniff"}
    return web.Response(text="\r\n".join([*lines, ""]), content_type="text/csv", headers=headers)
