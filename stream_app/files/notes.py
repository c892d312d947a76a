"""What a reader inferred or left out, gathered so that a fleet's file gets a few lines and not thousands."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator

from stream_app.messages.text import terminal_text

NAMES_SHOWN = 8


class Notes:
    """A `routine` note tells of nothing that was guessed or lost."""

    def __init__(self) -> None:
        self._examples: dict[str, str] = {}
        self._counts = Counter[str]()
        self._notable: set[str] = set()

    def add(self, line: str, *, routine: bool = False) -> None:
        self._examples.setdefault(line, "")
        if not routine:
            self._notable.add(line)

    def count(self, what: str, number: int, example: str, *, routine: bool = False) -> None:
        """Add to a total, which is told with its first example."""
        self._examples.setdefault(what, example)
        self._counts[what] += number
        if not routine:
            self._notable.add(what)

    def lines(self, *, routine: bool = True) -> Iterator[str]:
        for what, example in self._examples.items():
            if routine or what in self._notable:
                yield f"{what}: {self._counts[what]:,} (first: {example})" if what in self._counts else what

    def tell(self) -> None:
        for line in self.lines():
            print(terminal_text(line), file=sys.stderr)


def listed(names: Iterable[str]) -> str:
    quoted = [repr(name[:80]) for name in names]
    more = f" and {len(quoted) - NAMES_SHOWN:,} more" if len(quoted) > NAMES_SHOWN else ""
    return ", ".join(quoted[:NAMES_SHOWN]) + more
