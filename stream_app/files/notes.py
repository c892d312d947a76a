"""What a reader inferred or left out, gathered so that a fleet's file gets a few lines and not thousands."""

import sys
from collections import Counter
from collections.abc import Iterable

from stream_app.files.text import terminal_text

NAMES_SHOWN = 8


class Notes:
    def __init__(self) -> None:
        self._examples: dict[str, str] = {}
        self._counts = Counter[str]()

    def add(self, line: str) -> None:
        self._examples.setdefault(line, "")

    def count(self, what: str, number: int, example: str) -> None:
        """Add to a total, which is told with its first example."""
        self._examples.setdefault(what, example)
        self._counts[what] += number

    def tell(self) -> None:
        for what, example in self._examples.items():
            line = f"{what}: {self._counts[what]:,} (first: {example})" if what in self._counts else what
            print(terminal_text(line), file=sys.stderr)


def listed(names: Iterable[str]) -> str:
    quoted = [repr(name[:80]) for name in names]
    more = f" and {len(quoted) - NAMES_SHOWN:,} more" if len(quoted) > NAMES_SHOWN else ""
    return ", ".join(quoted[:NAMES_SHOWN]) + more
