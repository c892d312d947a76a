"""A long table as JSON, CSV or Influx line protocol, written a piece at a time."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import msgspec

from stream_app.messages.line_protocol import write_line
from stream_app.messages.text import csv_line

CONTENT_TYPES = {"json": "application/json", "csv": "text/csv; charset=utf-8", "influx": "text/plain; charset=utf-8"}


class TableWriter:
    """In JSON, the rows are a list under the table's `name`. A line's time is its row's `timestamp`, or else `at`."""

    def __init__(
        self, format: str, name: str, columns: Sequence[str], tags: Collection[str], at: dt.datetime | None = None
    ) -> None:
        self._format, self._name, self._columns, self._tags, self._at = format, name, columns, tags, at
        self._start = {"json": f'{{"{name}":[', "csv": csv_line(columns) + "\r\n", "influx": ""}[format].encode()
        self._has_rows = False

    def headers(self, file_name: str) -> dict[str, str]:
        headers = {"Content-Type": CONTENT_TYPES[self._format], "X-Content-Type-Options": "nosniff"}
        return headers | (
            {"Content-Disposition": f'attachment; filename="{file_name}.csv"'} if self._format == "csv" else {}
        )

    def write(self, rows: Sequence[Mapping[str, Any]]) -> bytes:
        if self._format == "json":
            text = b"," * (self._has_rows and bool(rows)) + msgspec.json.encode(rows)[1:-1]
        elif self._format == "csv":
            text = "".join(csv_line(map(row.get, self._columns)) + "\r\n" for row in rows).encode()
        else:
            text = "".join(map(self._line, rows)).encode()
        start, self._start, self._has_rows = self._start, b"", self._has_rows or bool(rows)
        return start + text

    def end(self) -> bytes:
        return b"]}" if self._format == "json" else b""

    def _line(self, row: Mapping[str, Any]) -> str:
        at = dt.datetime.fromisoformat(row["timestamp"]) if "timestamp" in row else self._at
        fields = {name: value for name, value in row.items() if name not in (*self._tags, "timestamp")}
        return write_line(f"loadstream_{self._name}", {name: row[name] for name in self._tags}, fields, at) + "\n"
