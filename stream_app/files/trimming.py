"""A file's rows as a sheet: its header found, and its titles, empty rows and footer trimmed away."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stream_app.config.files import FileSettings
from stream_app.errors import InvalidInputError
from stream_app.files.delimited import DelimitedText, Grid
from stream_app.files.formats import HEAD_ROWS, IsKey, Row, Rows, tables_of
from stream_app.files.notes import Notes, listed
from stream_app.files.opening import name_of, opened
from stream_app.files.sheet import BLOCK_ROWS, Column, Sheet, is_numeral
from stream_app.files.vocabulary import TIME, TOTAL, has_word

FOOTER_ROWS = 20
# With so many in one row and fewer in all others, a table has a column for each date.
KEYS_ACROSS = 5
Numbered = list[tuple[int, Row]]


def read_sheet(path: Path, settings: FileSettings, is_key: IsKey, notes: Notes) -> Sheet:
    """The file's only sheet."""
    sheets = read_sheets(path, settings, is_key, notes)
    if len(sheets) > 1:
        titles = listed(sheet.title for sheet in sheets)
        raise InvalidInputError(f"{name_of(path)}: only one sheet can be read here; choose among {titles} with --sheet")
    return sheets[0]


def read_sheets(path: Path, settings: FileSettings, is_key: IsKey, notes: Notes) -> list[Sheet]:
    """`is_key` tells data from titles: it knows the kind of cell that every row of data has."""
    name = name_of(path)
    try:
        with opened(path) as file:
            return [
                _gather(rows, f"{name}[{rows.title}]" if settings.sheet and rows.title else name, is_key, notes)
                for rows in tables_of(file, name, settings, is_key, notes)
            ]
    except UnicodeError:
        raise InvalidInputError(f"{name} is not all in one known encoding; name it with --encoding") from None
    except csv.Error as error:
        raise InvalidInputError(f"{name} is not well-formed CSV ({error}); look for an unclosed quote") from None


def _gather(source: Rows, name: str, is_key: IsKey, notes: Notes) -> Sheet:
    rows = (each for each in source.numbered if "".join(each[1]).strip())
    top = list(itertools.islice(rows, HEAD_ROWS))
    if not source.starts_with_header and (turned := _turned(top, is_key)):
        notes.add(f"{name}: the dates run across, so each column is read as a row", routine=True)
        source, top = source._replace(row_noun="column", text=None), turned
    key, at, first = (None, 0, 1) if source.starts_with_header else _find_header([row for _, row in top], is_key)
    if first >= len(top):
        raise InvalidInputError(f"{name} has no data; it needs a header and rows below it")
    header = top[at][1] if at is not None else [""] * max(len(row) for _, row in top[first:])

    def skip(skipped: Numbered) -> None:
        if skipped:
            example = f"{source.row_noun} {skipped[0][0]}, {' '.join(skipped[0][1]).strip()[:60]!r}"
            notes.count(f"{name}: rows skipped as titles, headers or footers", len(skipped), example)

    skip([each for index, each in enumerate(top[:first]) if index != at])
    names = [" ".join(cell.replace("\ufeff", "").split()) for cell in header]
    if at:
        names = _told_apart(names, top[at - 1][1])
    columns = [Column(each or f"column {number}") for number, each in enumerate(names, 1)]
    if at is not None and at + 1 < first:
        for column, unit in zip(columns, top[at + 1][1], strict=False):
            column.unit = unit.strip()
    lines = []
    for block, is_last in _blocks(top[first:], rows, source.text, header):
        if isinstance(block, Grid):
            for column, cells in zip(columns, block.columns, strict=True):
                column.extend(cells)
            lines.append(np.arange(block.first_line, block.first_line + BLOCK_ROWS, dtype=np.int32))
            continue
        if is_last and key is not None:
            end = len(block)
            while end > max(len(block) - FOOTER_ROWS, 1) and _is_footer(block[end - 1][1], key, is_key):
                end -= 1
            skip(block[end:])
            block = block[:end]
        if strays := {number: row for number, row in block if row == header or _is_total(row, key)}:
            skip(list(strays.items()))
            block = [each for each in block if each[0] not in strays]
        if block:
            _store(block, columns, f"{name}, {source.row_noun}", source.delimiter)
            lines.append(np.array([number for number, _ in block], np.int32))
    if not lines:
        raise InvalidInputError(f"{name} has no data; it needs a header and rows below it")
    kept = [column for column, given in zip(columns, names, strict=True) if given or column.sample]
    return Sheet(name, kept, np.concatenate(lines), at is not None, source.delimiter, source.row_noun, source.title)


def _find_header(top: list[Row], is_key: IsKey) -> tuple[int | None, int | None, int]:
    """The column of the keys, the header's row and the first row of data."""
    top = [[cell.strip() for cell in row] for row in top]
    keys = Counter(at for row in top for at, cell in enumerate(row[:20]) if is_key(cell))
    if not keys:
        widest = max(range(min(len(top), 20)), key=lambda at: sum(map(bool, top[at])), default=0)
        return None, widest, widest + 1
    key = keys.most_common(1)[0][0]
    keyed = [at for at, row in enumerate(top) if key < len(row) and is_key(row[key])]
    first = next((at for at in keyed if any(map(is_numeral, top[at][:key] + top[at][key + 1 :]))), keyed[0])
    while first - 1 in keyed:
        first -= 1

    def likeness(at: int) -> tuple[bool, int, int, int]:
        cells = [cell for cell in top[at] if cell]
        is_named = key < len(top[at]) and has_word(top[at][key], TIME) and len(top[at]) >= len(top[first])
        return is_named, min(len(cells), len(top[first])), sum(not is_numeral(cell) for cell in cells), at

    candidates = [at for at in range(first) if at not in keyed and len(top[at]) > 1 and any(top[at][1:])]
    if not candidates:
        return key, None, first
    header = max(candidates, key=likeness)
    # Units may stand below the header. A row with a number in it is data, whatever is wrong with it.
    data = (at for at in range(header + 1, first) if at in keyed or any(map(is_numeral, top[at])))
    return key, header, next(data, first)


def _turned(top: Numbered, is_key: IsKey) -> Numbered | None:
    """A short table's columns as rows, if one row has nearly all its keys. Numbers can look like keys by chance."""
    if len(top) >= HEAD_ROWS:
        return None
    counts = [sum(not is_numeral(cell) and bool(is_key(cell)) for cell in map(str.strip, row)) for _, row in top]
    if (most := max(counts, default=0)) < KEYS_ACROSS or 2 * most <= sum(counts):
        return None
    columns = itertools.zip_longest(*(row for _, row in top[counts.index(most) :]), fillvalue="")
    turned = [(number, list(cells)) for number, cells in enumerate(columns, 1) if "".join(cells).strip()]
    # The corner says what is below it, such as hours, and not what is now below it.
    if not is_key(turned[0][1][0].strip()):
        turned[0][1][0] = "date"
    return turned


def _told_apart(names: Row, above: Row) -> Row:
    """Columns of one name, such as `kW`, take in the cells above them if that makes them differ."""
    counts = Counter(filter(None, names))
    pairs = zip(names, itertools.chain(above, itertools.repeat("")), strict=False)
    joined = [" ".join([*upper.split(), name]) if counts[name] > 1 else name for name, upper in pairs]
    return joined if len(set(filter(None, joined))) == counts.total() else names


def _is_total(row: Row, key: int | None) -> bool:
    """Whether a label such as `Daily total` stands in place of the key, or first in a row that has no key."""
    if key is None or key >= len(row) or row[key].lstrip()[:1].isdigit():
        return False
    return has_word(row[key].strip() or next(filter(str.strip, row)), TOTAL)


def _is_footer(row: Row, key: int, is_key: IsKey) -> bool:
    cell = row[key].strip() if key < len(row) else ""
    has_words = any(re.match(r"\s*[^\d\s+-]", each) for each in row[: key + 1])
    return has_words and not is_key(cell) and not cell[:1].isdigit()


def _blocks(
    top: Numbered, rows: Iterator[tuple[int, Row]], text: DelimitedText | None, header: Row
) -> Iterator[tuple[Numbered | Grid, bool]]:
    """Each with whether it is the last, which is long enough to hold any footer."""
    block = top + list(itertools.islice(rows, max(BLOCK_ROWS - len(top), 0)))
    while True:
        while text and (grid := text.grid(BLOCK_ROWS, FOOTER_ROWS + 1, header)):
            yield block, False
            yield grid, False
            block = []
        if len(following := list(itertools.islice(rows, BLOCK_ROWS))) <= FOOTER_ROWS:
            yield block + following, True
            return
        yield block, False
        block = following


def _store(block: Numbered, columns: list[Column], place: str, delimiter: str) -> None:
    width, rows = len(columns), [row for _, row in block]
    if set(map(len, rows)) != {width}:
        for number, row in block:
            if "".join(row[width:]).strip():
                raise InvalidInputError(f"{place} {number} has more cells than the header; quote numbers with commas")
        rows = [(row + [""] * width)[:width] for row in rows]
    for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
        if "\n" in column.extend(cells) and delimiter:
            for (number, _), cell in zip(block, cells, strict=True):
                if any(line.count(delimiter) >= width - 1 for line in cell.split("\n")[1:]):
                    start = number - cell.rstrip("\n").count("\n")
                    raise InvalidInputError(f"{place} {start}: a quote takes in the rows below it; close or remove it")
