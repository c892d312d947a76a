"""Influx line protocol: `measurement,tag=value field=1.5,other="text" 1767571200000000000`."""

import datetime as dt
import re
from collections.abc import Mapping

from stream_app.messages.telegraf import Metric
from stream_app.messages.text import terminal_text

# Each character can match in one way only, so a line that fails does so in linear time.
_KEY = r"(?:[^\\, =]|\\.)+"
_WORD = r"(?:[^\\, ]|\\.)+"
_VALUE = r'"(?:[^\\"]|\\.)*"|[^, "]+'
_PAIR = rf"{_KEY}=(?:{_VALUE})"
_LINE = re.compile(rf"({_WORD})((?:,{_KEY}={_WORD})*) +({_PAIR}(?:,{_PAIR})*)(?: +([^ ]+))?")
_TAG = re.compile(rf",({_KEY})=({_WORD})")
_FIELD = re.compile(rf",({_KEY})=({_VALUE})")
_NAME_ESCAPE = re.compile(r"\\([\\, =])")
_TEXT_ESCAPE = re.compile(r'\\([\\"])')
_INTEGER = re.compile(r"-?[0-9]{1,20}i|[0-9]{1,20}u")
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def read_line(line: str) -> Metric:
    """Parse one line that is neither blank nor a comment. Raises `ValueError`."""
    found = _LINE.fullmatch(line)
    if not found:
        raise ValueError("write a JSON object, or a line like `power,meter=feeder-7 load=41.2 1767571200`")
    name, tags, fields, timestamp = found.groups()
    return Metric(
        {_unescaped(key): _value(text) for key, text in _FIELD.findall(f",{fields}")},
        _unescaped(name),
        {_unescaped(key): _unescaped(text) for key, text in _TAG.findall(tags)},
        timestamp,
    )


def write_line(
    name: str, tags: Mapping[str, str | None], fields: Mapping[str, str | float | None], at: dt.datetime | None
) -> str:
    """What is None is left out. The time is in nanoseconds.

    >>> write_line("power", {"meter": "north, 7"}, {"load": 1.5, "hours": 2, "status": "ok"}, None)
    'power,meter=north\\\\,\\\\ 7 load=1.5,hours=2i,status="ok"'
    """
    tag_set = "".join(f",{key}={_escaped(text)}" for key, text in tags.items() if text)
    field_set = ",".join(f"{key}={_written(value)}" for key, value in fields.items() if value is not None)
    return f"{name}{tag_set} {field_set}" + (f" {int(at.timestamp()) * 10**9}" if at else "")


def _escaped(name: str) -> str:
    """The protocol has no way to write a line break in a tag, so control characters are spelled out."""
    return re.sub(r"[\\, =]", r"\\\g<0>", terminal_text(name))


def _written(value: str | float) -> str:
    if isinstance(value, str):
        return '"{}"'.format(re.sub(r'[\\"]', r"\\\g<0>", terminal_text(value)))
    return f"{value}i" if isinstance(value, int) else repr(value)


def _unescaped(name: str) -> str:
    return _NAME_ESCAPE.sub(r"\1", name) if "\\" in name else name


def _value(text: str) -> str | int | bool:
    """A float stays text, so that one which is never used cannot spoil the line."""
    if text.startswith('"'):
        return _TEXT_ESCAPE.sub(r"\1", text[1:-1])
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    return _BOOLEANS.get(text.lower(), text)
