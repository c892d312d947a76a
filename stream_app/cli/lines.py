"""Forecasts, alerts and tables as lines of text that are safe to print."""

import json
import math
from collections.abc import Iterable, Sequence

import click
import msgspec

from stream_app.messages.outgoing import (
    Alert,
    Extended,
    ForecastMessage,
    HourRow,
    MeterMessage,
    NextDay,
    NextHour,
    NextInterval,
)
from stream_app.messages.text import terminal_text

SIGNIFICANT_DIGITS = 4
LEAST_CHANCE_SHOWN = 0.01


def figure(value: float, like: float | None = None) -> str:
    """A number without an exponent, with the decimals that suit `like`, or else itself."""
    size = abs(like or value)
    decimals = min(max(SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(size)), 0), 9) if size else 0
    return f"{value:z,.{decimals}f}"


def interval(hour: NextHour | HourRow) -> str:
    """The range that holds the load nine times in ten."""
    return f"{figure(hour.p05, hour.forecast)} to {figure(hour.p95, hour.forecast)}"


def text_line(message: MeterMessage) -> str:
    match message:
        case NextHour():
            when, kind = message.issued_at, "next-hour"
            text = _row_text(message, message)
        case NextInterval(intervals=rows):
            when, kind = message.issued_at, "next-interval"
            text = f"{message.resolution}: {_row_text(rows[0], message) if rows else 'no intervals'}"
        case Extended():
            when, kind, text = message.issued_at, "extended", _days_text(message)
        case NextDay(tomorrow=day):
            when, kind = message.issued_at, "next-day"
            holiday = f" ({day.holiday})" if day.holiday else ""
            peak = f"{figure(day.peak)}{unit_of(message)} at {day.peak_at:%H:%M}Z"
            text = f"{day.date}{holiday}: peak {peak}, energy {figure(day.energy)}{unit_of(message, 'h')}"
        case Alert():
            when, kind, text = message.timestamp, "alert", f"{message.kind}: {message.message}"
    doubts: list[str] = [] if isinstance(message, Alert) else [message.status, *message.warnings]
    remarks = [doubt for doubt in doubts if doubt != "ok"]
    if not isinstance(message, Alert) and message.late_members:
        remarks.append(f"{message.late_members} of {message.members} members late")
    status = f"  [{', '.join(remarks)}]" if remarks else ""
    return terminal_text(f"{when:%Y-%m-%d %H:%M}Z  {message.meter}  {kind:9}  {text}{status}")


def _row_text(row: NextHour | HourRow, message: ForecastMessage) -> str:
    chance = row.over_capacity or 0
    risk = f", {chance:.0%} chance of overload" if chance >= LEAST_CHANCE_SHOWN else ""
    return f"{figure(row.forecast)}{unit_of(message)} (90%: {interval(row)}){risk}"


def _days_text(message: Extended) -> str:
    if not (days := message.days):
        return "no days"
    top = max(days, key=lambda day: day.peak)
    peak = f"{figure(top.peak)}{unit_of(message)} at {top.peak_at:%Y-%m-%d %H:%M}Z"
    energy = f"{figure(sum(day.energy for day in days))}{unit_of(message, 'h')}"
    return f"{days[0].date} to {days[-1].date}: peak {peak}, energy {energy}"


def json_line(payload: bytes) -> str:
    """The same JSON value on one line. JSON leaves some control characters bare, so those are escaped too."""
    line = msgspec.json.format(payload, indent=-1).decode()
    if line.isprintable():
        return line
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in line)


def unit_of(message: ForecastMessage, suffix: str = "") -> str:
    return f" {message.unit}{suffix}" if message.unit else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def notify(line: str) -> None:
    click.echo(terminal_text(line), err=True)


def print_table(rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """The columns after the first `text_columns` hold numbers, and are set to the right."""
    cells = [[terminal_text(cell) for cell in row] for row in rows]
    forms = [
        f"{'<' if i < text_columns else '>'}{max(map(len, column))}"
        for i, column in enumerate(zip(*cells, strict=True))
    ]
    for row in cells:
        click.echo("  ".join(map(format, row, forms)).rstrip())
