"""Errors and warnings for someone who passes keyword arguments, where the commands speak of flags."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator

from loadstream._settings import NAMES
from stream_app.errors import LoadstreamError

_KEYWORDS = {
    **{name.replace("_", "-"): f"{name}=" for name in (*NAMES, "target")},
    "sum": "sum=True",
    "from": "start=",
    "weather": "weather=",
    "weather-forecast": "weather_forecast=",
    "no-screening": "screening=False",
}
# The values that messages suggest after a flag without quoting them.
_VALUES = "none|forecast|actual|open-meteo|F|start|end|point|comma|energy|register|dmy|mdy|ymd|power|\\d+[hms]"
_FLAG = re.compile(rf"(?<![^ (])--([a-z-]+)(?: (?:'([^']+)'|({_VALUES})\b))?")


class LoadstreamWarning(UserWarning):
    """Something was guessed, a reading was left out, or a meter raised an alert."""


def in_keywords(message: str) -> str:
    def keyword(flag: re.Match[str]) -> str:
        if flag[1] not in _KEYWORDS:
            return flag[0]
        value = flag[2] or flag[3]
        return _KEYWORDS[flag[1]] + (f'"{value}"' if value else "")

    return _FLAG.sub(keyword, message)


@contextlib.contextmanager
def keyword_errors() -> Iterator[None]:
    try:
        yield
    except LoadstreamError as error:
        error.args = (in_keywords(str(error)),)
        raise


def warn(lines: Iterable[str]) -> None:
    """Each warning points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    for line in lines:
        warnings.warn(in_keywords(line), LoadstreamWarning, stacklevel=level)
