"""Numbers with either decimal mark and any thousands separator."""

import functools
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.files.notes import Notes
from stream_app.files.plain_text import plain
from stream_app.files.sheet import Column, Sheet, is_numeral

MISSING = frozenset(("", "na", "n/a", "#n/a", "n/e", "n.a.", "nan", "null", "none", "\\n", "-", "--", "–", "—", "?"))
# What historians, spreadsheets and portals write where they have no value.
_MISSING_WORDS = re.compile(
    r"#\D+|#div/0!|#num.*|err:\d+|\W+|n\W?[adv]\W?|k\.? ?a\.?|na[nt]|\D*\b(?:no|not|kein\w*|nicht|geen|sin|pas)\b\D*"
    r"|\D*(?:miss|empty|blank|nil|null|nodata|unavail|unknown|undef|invalid|bad|err|fail|fault|time.?out|offline"
    r"|scan off|shutdown|disconn|created|configure|fehl|ungültig|unbekannt|onbekend|manquant"
    r"|결측|없음|欠測|欠損|なし|缺失)\D*"
    # A sentence is a remark, even with a number in it.
    r"|(?:[^\W\d]+ ){3}.*"
)
# What a cell is read as that is no number: one with a digit, and one without.
UNREADABLE, WORD = math.inf, -math.inf
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(([,'’\s])(\d{2,3}\2)*\d{3})(\.\d*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")


def _is_missing(text: str) -> bool:
    return (word := text[:100].casefold()) in MISSING or _MISSING_WORDS.fullmatch(word) is not None


def is_numeric(column: Column) -> bool:
    cells = [cell for cell in column.sample if not _is_missing(cell)]
    return 2 * sum(map(is_numeral, cells)) >= len(cells) if cells else column.is_for_numbers


def read_numbers(sheet: Sheet, columns: Sequence[Column], decimal: str | None, notes: Notes) -> list[Floats]:
    """The columns' values, NaN where missing. One decimal mark must fit them all."""

    def read(mark: str) -> list[Floats]:
        return [column.parsed(functools.partial(numbers_of, mark=mark)) for column in columns]

    def faults(values: list[Floats]) -> int:
        return sum(int(np.isposinf(each).sum()) for each in values)

    values = read(decimal or "point")
    # Where commas part the cells, or the format has types, a point is a decimal point if it can be.
    trusts_points = sheet.delimiter in (",", "") and not any(column.contains(",") for column in columns)
    if not decimal and (faults(values) or not trusts_points):
        others = read("comma")
        if faults(others) < faults(values):
            notes.add(f"{sheet.name}: numbers have a decimal comma", routine=True)
            values = others
        elif not faults(others):
            for column, one, other in zip(columns, values, others, strict=True):
                if (differs := (one != other) & ~np.isnan(one)).any():
                    problem = "may have decimals or thousands; give --decimal point or --decimal comma"
                    raise sheet.mistake(column, differs, problem)
    for column, each in zip(columns, values, strict=True):
        if (is_word := np.isneginf(each)).any():
            _leave_out_words(sheet, column, each, is_word, notes)
        if np.isinf(each).any():
            problem = "is not a number like the others; correct it, or leave it empty if it is missing"
            raise sheet.mistake(column, np.isinf(each), problem)
    return values


def _leave_out_words(sheet: Sheet, column: Column, values: Floats, is_word: NDArray[np.bool_], notes: Notes) -> None:
    """A word stands for a missing value if it is known as such, or recurs among numbers. Otherwise it may be a slip."""
    words, codes = column.only(is_word).coded()
    recurs = (np.bincount(codes) > 1) & np.isfinite(values).any()
    rows = np.flatnonzero(is_word)[(recurs | [_is_missing(plain(word)) for word in words])[codes]]
    if len(rows):
        values[rows] = np.nan
        example = f"{sheet.place(rows[0])}, {column.cell(rows[0])[:40]!r}"
        notes.count("Cells with a word in place of a number, taken as missing", len(rows), example)


def numbers_of(texts: list[str], mark: str) -> Floats:
    """NaN for a cell that is missing, and `UNREADABLE` or `WORD` for one that is no number."""
    if mark == "comma":
        texts = [text if text.casefold() in MISSING else text.translate(_SWAP_MARKS) for text in texts]
    try:
        if "_" not in "".join(texts):
            filled = [text or "nan" for text in texts] if "" in texts else texts
            numbers = np.fromiter(map(float, filled), np.float64, len(texts))
            numbers[numbers == WORD] = UNREADABLE
            return numbers
    except ValueError:
        pass
    return np.array([_number(text) for text in texts])


def _number(text: str) -> float:
    if text.casefold() in MISSING:
        return math.nan
    text = f"-{text[1:-1]}" if text[0] + text[-1] == "()" else text.replace("−", "-")
    text = f"-{text[:-1]}" if text.endswith("-") else text
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[2], "")
    try:
        if "_" not in text:
            return number if (number := float(text)) != WORD else UNREADABLE
    except ValueError:
        pass
    return UNREADABLE if re.search(r"\d", text) and not _is_missing(text) else WORD
