"""The demo's display: forecasts beside the actual loads, redrawn in a terminal and line by line elsewhere."""

import datetime as dt
import statistics
import sys
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import click
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from stream_app.cli.lines import figure, interval, unit_of
from stream_app.messages.outgoing import NextDay, NextHour
from stream_app.messages.readings import Reading
from stream_app.messages.text import terminal_text

CHART_HOURS = 24
BARS = "▁▂▃▄▅▆▇█"


class Outcome(NamedTuple):
    """An hour's forecast, and the load that followed."""

    hour: NextHour
    actual: float

    @property
    def error(self) -> str:
        return f"{self.hour.forecast / self.actual - 1:+z.1%}" if self.actual > 0 else "-"


class Panel:
    """What is shown of one meter."""

    def __init__(self, meter: str, timezone: str) -> None:
        self.name, self._zone = terminal_text(meter), ZoneInfo(timezone)
        self.latest: tuple[NextHour, NextDay] | None = None
        self._outcomes: deque[Outcome] = deque(maxlen=CHART_HOURS)
        self._loads: deque[float] = deque(maxlen=CHART_HOURS)

    def advance(self, readings: Sequence[Reading], latest: tuple[NextHour, NextDay] | None) -> Outcome | None:
        """Take the meter's new readings and the forecasts that they led to, and score the forecast before."""
        before, self.latest = self.latest, latest
        self._loads.extend(reading.load for reading in readings)
        if before is None:
            return None
        start = before[0].timestamp
        loads = [reading.load for reading in readings if start <= reading.timestamp < start + dt.timedelta(hours=1)]
        if not loads:
            return None
        self._outcomes.append(Outcome(before[0], statistics.fmean(loads)))
        return self._outcomes[-1]

    def line(self, outcome: Outcome) -> str:
        hour = outcome.hour
        return (
            f"{hour.timestamp.astimezone(self._zone):%Y-%m-%d %H:%M}  {self.name}  forecast {figure(hour.forecast)}"
            f"{terminal_text(unit_of(hour))} (90%: {interval(hour)})  actual {figure(outcome.actual, hour.forecast)}"
            f"  error {outcome.error}" + ("" if hour.status == "ok" else f"  [{hour.status}]")
        )

    def draw(self, rows: int) -> RenderableType:
        if self.latest is None:
            return Text(f"{self.name}: no forecast yet")
        hour, day = self.latest
        peak_at = day.tomorrow.peak_at.astimezone(self._zone)
        status = "" if hour.status == "ok" else f" ({hour.status})"
        peak = f"tomorrow's peak {figure(day.tomorrow.peak)}{terminal_text(unit_of(hour))} at {peak_at:%H:%M}"
        figures = (Column(justify="right", width=width) for width in (9, 9, 8, 22))
        table = Table.grid(Column(width=24), *figures, padding=(0, 1))
        table.add_row("", "forecast", "actual", "error", "90% range", style="dim")
        for outcome in list(self._outcomes)[-rows:]:
            table.add_row(*self._cells(outcome.hour, figure(outcome.actual, outcome.hour.forecast), outcome.error))
        table.add_row(*self._cells(hour, "", ""), style="cyan")
        return Group(Text.assemble((self.name, "bold"), f"{status}  {peak}"), self._chart(day), table)

    def _cells(self, hour: NextHour, actual: str, error: str) -> list[str]:
        when = f"  {hour.timestamp.astimezone(self._zone):%a %Y-%m-%d %H:%M}"
        return [when, figure(hour.forecast), actual, error, interval(hour)]

    def _chart(self, day: NextDay) -> Text:
        past, coming = list(self._loads), [row.forecast for row in day.hours[:CHART_HOURS]]
        lowest = min(past + coming)
        span = max(past + coming) - lowest or 1
        bars = "".join(BARS[round((load - lowest) / span * (len(BARS) - 1))] for load in past + coming)
        return Text.assemble(("  read ", "dim"), bars[: len(past)], (f"|{bars[len(past) :]} forecast", "cyan"))


class Board:
    """`timezones` maps each meter that is shown to its zone."""

    def __init__(self, timezones: Mapping[str, str]) -> None:
        self.panels = {meter: Panel(meter, timezone) for meter, timezone in timezones.items()}
        self._console = Console(force_terminal=sys.stdout.isatty())
        self._live = Live(console=self._console, auto_refresh=False, redirect_stderr=sys.stderr.isatty())

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_interactive:
            self._live.stop()

    def advance(self, readings: Sequence[Reading], latest: Mapping[str, tuple[NextHour, NextDay] | None]) -> None:
        for meter, panel in self.panels.items():
            outcome = panel.advance([reading for reading in readings if reading.meter == meter], latest[meter])
            if outcome and not self._console.is_interactive:
                click.echo(panel.line(outcome))
        if self._console.is_interactive:
            # Four lines of each panel are not past hours, and the lines above the board should stay in sight.
            rows = min(max((self._console.height - 6) // len(self.panels) - 4, 1), 8)
            self._live.update(Group(*(panel.draw(rows) for panel in self.panels.values())), refresh=True)
