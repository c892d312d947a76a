"""A meter's recent and coming hours as a CSV file."""

import re
from zoneinfo import ZoneInfo

from aiohttp import web
from msgspec import structs

from stream_app.messages.outgoing import HourRow
from stream_app.messages.text import csv_line
from stream_app.meter.forecast import messages_of
from stream_app.meter.inspection import PastHour
from stream_app.meter.meter import Meter

# Later releases' columns come last, and then those of the meter's own inputs.
COLUMNS = (
    *("meter", "timestamp", "local_time", "unit"),
    *("load", "next_hour", "day_ahead", "temperature", "holiday", "fault", "screened_load"),
    *HourRow.__struct_fields__[1:],
    *("irradiance", "wind", "humidity"),
)


def csv_download(meter: Meter, past: list[PastHour]) -> web.Response:
    coming = messages_of(meter.id, meter.latest)[1].hours if meter.latest else []
    hours: list[PastHour | HourRow] = [*past, *(it for it in coming if not past or it.timestamp > past[-1].timestamp)]
    own = meter.settings.own_inputs
    headings = (f"inputs.{name}" if name in COLUMNS else name for name in own)
    lines, zone = [csv_line([*COLUMNS, *headings])], ZoneInfo(meter.settings.timezone)
    for hour in hours:
        local = hour.timestamp.astimezone(zone)
        cells = structs.asdict(hour) | {
            "meter": meter.id,
            "timestamp": f"{hour.timestamp:%Y-%m-%dT%H:%M:%SZ}",
            "local_time": f"{local:%Y-%m-%d %H:%M}",
            "unit": meter.settings.unit,
            "holiday": meter.calendar.names.get(local.date()),
        }
        inputs = hour.inputs if isinstance(hour, PastHour) else {}
        lines.append(csv_line([*map(cells.get, COLUMNS), *map(inputs.get, own)]))
    name = re.sub(r"[^A-Za-z0-9]+", "-", meter.id)[:100].strip("-") or "meter"
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"', "X-Content-Type-Options": "nosniff"}
    return web.Response(text="\r\n".join([*lines, ""]), content_type="text/csv", headers=headers)
