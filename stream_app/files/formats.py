"""Rows of text cells from delimited text, workbooks, JSON and Parquet. The content tells which, never the name."""

import csv
import datetime as dt
import io
import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from typing import IO, Any, NamedTuple

import msgspec

from stream_app.config.files import FileSettings
from stream_app.errors import InvalidInputError
from stream_app.files.delimited import DelimitedText
from stream_app.files.encodings import likely_encoding, marked_encoding
from stream_app.files.notes import Notes, listed
from stream_app.files.opening import head

Row = list[str]
# Whether a cell is what each row of data must have: a stamp, or a period.
IsKey = Callable[[str], object]
HEAD_ROWS = 200
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}


class Rows(NamedTuple):
    """Each row with its number. A format with types of its own has no delimiter."""

    numbered: Iterator[tuple[int, Row]]
    delimiter: str = ""
    row_noun: str = "row"
    starts_with_header: bool = False
    # The source of `numbered`, if it is delimited.
    text: DelimitedText | None = None
    # Of a workbook's sheet.
    title: str = ""


def tables_of(file: IO[bytes], name: str, settings: FileSettings, is_key: IsKey, notes: Notes) -> Iterable[Rows]:
    """Only a workbook can have more than one."""
    magic = head(file, 4)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _workbook(file, name, settings.sheet, is_key, notes)
    if magic == b"PAR1":
        return [Rows(enumerate(_parquet(file, name)), starts_with_header=True)]
    return [_text(file, name, settings, is_key, notes)]


def _text(file: IO[bytes], name: str, settings: FileSettings, is_key: IsKey, notes: Notes) -> Rows:
    encoding = marked_encoding(file) or settings.encoding
    if not encoding and (encoding := likely_encoding(file)) != "utf-8":
        notes.add(f"{name}: read as {encoding}; if names look wrong, give --encoding")
    text = io.TextIOWrapper(file, encoding)
    lines = list(itertools.islice(text, HEAD_ROWS))
    if any("\0" in line for line in lines):
        raise InvalidInputError(f"{name} has NUL bytes, so is not text; save it as CSV, or give --encoding")
    if re.match(r'\s*(\[\s*)?\{\s*"', "".join(lines)):
        return Rows(_json(text, name), row_noun="line", starts_with_header=True)
    delimiter = max(_DELIMITERS, key=lambda each: _fit(lines, each, is_key))
    if delimiter != ",":
        notes.add(f"{name}: cells are separated by {_DELIMITERS[delimiter]}", routine=True)
    delimited = DelimitedText(itertools.chain(lines, text), delimiter)
    return Rows(delimited.rows(), delimiter, "line", text=delimited)


def _fit(lines: list[str], delimiter: str, is_key: IsKey) -> tuple[bool, bool]:
    rows = [row for row in csv.reader(lines[-30:], delimiter=delimiter, skipinitialspace=True) if row]
    keyed = sum(len(row) > 1 and any(is_key(cell.strip()) for cell in row[:20]) for row in rows)
    return keyed > len(rows) / 4, statistics.median_high([len(row) for row in rows] or [0]) > 1


def cell_text(value: object) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if isinstance(value, dt.datetime):
        # A spreadsheet keeps time as a fraction of a day, which may fall just short of the second.
        return (value + dt.timedelta(seconds=0.5)).isoformat(timespec="seconds") if value.microsecond else str(value)
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value, dt.UTC) - dt.datetime.min.replace(tzinfo=dt.UTC)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def _workbook(file: IO[bytes], name: str, wanted: str | None, is_key: IsKey, notes: Notes) -> Iterator[Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    def cells(title: str, most: int | None = None) -> Iterator[Row]:
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False, nrows=most)
        return ([cell_text(value) for value in row] for row in rows)

    def has_data(title: str) -> bool:
        return sum(any(map(is_key, row)) for row in cells(title, HEAD_ROWS)) > 1

    try:
        book = CalamineWorkbook.from_filelike(file)
        for title in _chosen(book.sheet_names, wanted, has_data, name, notes):
            yield Rows(enumerate(cells(title), 1), title=title)
    except CalamineError as error:
        raise InvalidInputError(f"{name} cannot be opened as a workbook ({error}); save it as xlsx or CSV") from None


def _chosen(
    titles: list[str], wanted: str | None, has_data: Callable[[str], bool], name: str, notes: Notes
) -> list[str]:
    pattern = (wanted or "*").casefold()
    matching = [title for title in titles if title.casefold() == pattern]
    matching = matching or [title for title in titles if fnmatchcase(title.casefold(), pattern)]
    chosen = list(filter(has_data, matching)) if len(matching) > 1 else matching
    if not chosen or (len(chosen) > 1 and not wanted):
        every = ", or all with --sheet '*'" if chosen else ""
        raise InvalidInputError(f"{name} has the sheets {listed(titles)}; choose one with --sheet{every}")
    if len(titles) > 1:
        notes.add(f"{name}: read the sheet{'s' * (len(chosen) > 1)} {listed(chosen)}", routine=bool(wanted))
    if wanted and (empty := [title for title in matching if title not in chosen]):
        notes.count(f"{name}: sheets with fewer than two rows of times, left out", len(empty), repr(empty[0]))
    return chosen


def _parquet(file: IO[bytes], name: str) -> Iterator[Row]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InvalidInputError(f"{name} is Parquet, which needs an extra: pip install 'loadstream[parquet]'") from None
    try:
        table = pyarrow.parquet.ParquetFile(file)
        yield list(table.schema_arrow.names)
        for batch in table.iter_batches():
            yield from map(list, zip(*(map(cell_text, column.to_pylist()) for column in batch.columns), strict=True))
    except pyarrow.ArrowException as error:
        raise InvalidInputError(f"{name} cannot be opened as Parquet ({error}); write it again") from None


def _json(text: IO[str], name: str) -> Iterator[tuple[int, Row]]:
    """A first pass finds the keys, since any record may bring a new one."""
    keys = list(dict.fromkeys(key for _, record in _records(text, name) for key in record))
    yield 0, keys
    for number, record in _records(text, name):
        yield number, [cell_text(record.get(key)) for key in keys]


def _records(text: IO[str], name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    decoder = msgspec.json.Decoder(dict[str, Any] | list[dict[str, Any]])
    text.seek(0)
    for number, line in enumerate(text, 1):
        if not (line := line.strip()):
            continue
        if line.startswith("[") and not line.endswith("]"):
            line += text.read()
        try:
            # Python writes NaN for a missing number, though JSON has no such word.
            decoded = decoder.decode(re.sub(r'(?<=":) ?NaN\b', "null", line) if "NaN" in line else line)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InvalidInputError(f"{name}, line {number}: {error}; write one JSON object to a line") from None
        for record in decoded if isinstance(decoded, list) else [decoded]:
            yield number, record
