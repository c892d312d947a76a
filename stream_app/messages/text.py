"""Keep users' text as text wherever it is written."""

import re

# Apostrophes are looked past, so that text which has one of its own comes back whole from `from_csv_text`.
_FORMULA = re.compile(r"[\s']*[=+\-@\t\r\n]")


def csv_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def terminal_text(text: str) -> str:
    """Spell out control characters."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def from_csv_text(text: str) -> str:
    """The inverse of `csv_text`."""
    return text[1:] if csv_text(text[1:]) == text else text
