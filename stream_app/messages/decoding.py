"""Tell a message's format by its content, and decode it into readings. docs/connecting.md lists the formats."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from typing import Any

import msgspec

from stream_app.messages import limits
from stream_app.messages.dialect import Dialect, reading_of
from stream_app.messages.limits import rejection
from stream_app.messages.line_protocol import read_line
from stream_app.messages.own_json import UNREADABLE_JSON, read_own_json
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.telegraf import Metric, reading_of_metric

USUAL = Dialect()

Results = Iterator[Reading | Rejection]


class _Batch(msgspec.Struct):
    metrics: list[msgspec.Raw] | None = None


_outline = msgspec.json.Decoder(list[msgspec.Raw] | _Batch)
# With the hook, a number such as 1e999 spoils only its own field.
_object = msgspec.json.Decoder(dict[str, Any], float_hook=float)
_STRING_OR_NON_NUMBER = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?|(NaN|-?Infinity)')
# No line of indented JSON is a whole object from its first column, or starts with a word.
_LINE_BY_ITSELF = re.compile(rb"^(?:\{.*\}[ \t\r]*$|\w)", re.MULTILINE)


def decode_readings(payload: bytes, received: float, dialect: Dialect = USUAL) -> tuple[list[Reading], list[Rejection]]:
    """Decode a message of any format. A bad line or element is rejected alone.

    `received` is the time, in epoch seconds, of a metric that has none.
    """
    if len(payload) > limits.LARGEST_MESSAGE_BYTES:
        return [], [rejection(limits.TOO_LARGE, payload)]
    if (own := read_own_json(payload, dialect)) is not None:
        return (own, []) if len(own) <= limits.MOST_ITEMS else ([], [rejection(limits.TOO_MANY, payload)])
    readings, rejections, rejected = [], [], 0
    for count, result in enumerate(_message(payload, received, dialect)):
        if count == limits.MOST_ITEMS:
            return [], [rejection(limits.TOO_MANY, payload)]
        if isinstance(result, Reading):
            readings.append(result)
        elif (rejected := rejected + 1) <= limits.MOST_REJECTIONS:
            rejections.append(result)
    return readings, rejections + limits.unlisted(rejected)


def _message(payload: bytes, received: float, dialect: Dialect) -> Results:
    try:
        text = _unpacked(payload).removeprefix(codecs.BOM_UTF8).strip()
    except ValueError as error:
        yield rejection(str(error), payload[:100])
        return
    if not text:
        yield rejection("the message is empty; send at least one reading", payload)
    elif _is_one_document(text):
        yield from _document(text, received, dialect)
    else:
        for line in map(bytes.strip, io.BytesIO(text)):
            if line.startswith((b"{", b"[")):
                yield from _document(line, received, dialect)
            elif line and not line.startswith(b"#"):
                yield _line(line, received, dialect)


def _unpacked(payload: bytes) -> bytes:
    if not payload.startswith(b"\x1f\x8b"):
        return payload
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(payload)).read(limits.LARGEST_MESSAGE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"damaged gzip ({error}); send it again") from None
    if len(unpacked) > limits.LARGEST_MESSAGE_BYTES:
        raise ValueError(f"the message unpacks to over {limits.LARGEST_MESSAGE_BYTES:,} bytes; send less at a time")
    return unpacked


def _is_one_document(text: bytes) -> bool:
    """Broken JSON that is spread over lines counts too, so that it is rejected once and not line by line."""
    if not text.startswith((b"{", b"[")):
        return False
    with contextlib.suppress(*UNREADABLE_JSON):
        _outline.decode(_non_numbers_quoted(text))
        return True
    if text.startswith(b"["):
        return not text.partition(b"\n")[0].rstrip().endswith(b"]")
    return not _LINE_BY_ITSELF.search(text)


def _non_numbers_quoted(text: bytes) -> bytes:
    """Some encoders write NaN and Infinity bare. That is not JSON, and would cost the whole array."""
    if b"NaN" not in text and b"Infinity" not in text:
        return text
    return _STRING_OR_NON_NUMBER.sub(lambda found: b'"%b"' % found[1] if found[1] else found[0], text)


def _document(text: bytes, received: float, dialect: Dialect) -> Results:
    if (own := read_own_json(text, dialect)) is not None:
        yield from own
        return
    quoted = _non_numbers_quoted(text)
    try:
        outline = _outline.decode(quoted)
    except RecursionError:
        yield rejection(limits.TOO_DEEP, text)
        return
    except UNREADABLE_JSON as error:
        kind = "invalid batch" if isinstance(error, msgspec.ValidationError) else "not JSON"
        yield rejection(f"{kind}: {error}", text)
        return
    elements = outline if isinstance(outline, list) else outline.metrics
    if elements and len(elements) > limits.MOST_ITEMS:
        yield rejection(limits.TOO_MANY, text)
        return
    for element in [quoted] if elements is None else map(bytes, elements):
        yield _element(element, received, dialect)


def _element(text: bytes, received: float, dialect: Dialect) -> Reading | Rejection:
    if limits.is_too_deep(text):
        return rejection(limits.TOO_DEEP, text)
    try:
        values = _object.decode(text)
        if "fields" in values and "load" not in values:
            return reading_of_metric(msgspec.convert(values, Metric), received, dialect)
        return reading_of(values, dialect)
    except UNREADABLE_JSON as error:
        return rejection(f"invalid reading: {error}", text)


def _line(line: bytes, received: float, dialect: Dialect) -> Reading | Rejection:
    if len(line) > limits.LONGEST_LINE_BYTES:
        return rejection(f"the line is over {limits.LONGEST_LINE_BYTES:,} bytes; send fewer fields", line)
    try:
        metric = read_line(line.decode())
    except UnicodeDecodeError:
        return rejection("the line is not UTF-8; send it in that encoding", line)
    except ValueError as error:
        return rejection(f"not JSON or line protocol: {error}", line)
    try:
        return reading_of_metric(metric, received, dialect)
    except UNREADABLE_JSON as error:
        return rejection(f"invalid reading: {error}", line)
