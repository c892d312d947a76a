"""Progress on stderr: a bar in a terminal, and a line now and then in a log."""

import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import Progress as Bar

LINE_SECONDS = 5


class Progress:
    def __init__(self, total: int, noun: str) -> None:
        self._total, self._noun = total, noun
        self._console = Console(stderr=True, force_terminal=sys.stderr.isatty())
        self._bar = Bar(console=self._console, transient=True, redirect_stdout=False)
        self._task = self._bar.add_task(f"{total:,} {noun}", total=total)
        self._last_line = time.monotonic()

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_interactive:
            self._bar.stop()

    def update(self, done: int) -> None:
        if self._console.is_interactive:
            self._bar.update(self._task, completed=done)
        elif time.monotonic() - self._last_line >= LINE_SECONDS:
            self._last_line = time.monotonic()
            self.tell(f"{done:,} of {self._total:,} {self._noun} ({done / self._total:.0%})")

    def tell(self, line: str) -> None:
        """Write a line above the bar."""
        self._console.out(line, highlight=False)
