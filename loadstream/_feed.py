"""Frames, in any number of pieces, as each meter's hours.

The interval, the passes of a repeated hour and the role of a column show only in the rows together. So every row is
kept, and a meter's hours are always worked out from all of its rows.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from loadstream._settings import implied_zone, settings_of
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError, SettingsError
from stream_app.files.frames import Columns, columns_of, sheet_of, stacked
from stream_app.files.inputs import joined
from stream_app.files.notes import Notes, listed
from stream_app.files.reader import check_units_of_groups, hours_by_meter
from stream_app.files.selection import NoMatchError, matching_rows
from stream_app.files.series import Series, series_of
from stream_app.files.sheet import Sheet
from stream_app.files.table import ReadingTable

NAME = "data"
IN_UTC = "no time zone is known, so days and holidays go by UTC; name the meters' zone with --timezone"
# A meter, and the label of one of its parts.
Key = tuple[str, str]


@dataclasses.dataclass(frozen=True)
class Feed:
    """It never changes, so a piece that is refused leaves nothing behind."""

    keywords: Mapping[str, Any]
    settings: Settings
    sheets: tuple[Sheet, ...] = ()
    rows: int = 0
    series: Mapping[Key, Series] = dataclasses.field(default_factory=dict)
    # Of each meter that has a usable hour, in the order of their first hours.
    tables: Mapping[str, ReadingTable] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Feed":
        return cls(keywords, settings_of(keywords))

    def plus(self, data: object, notes: Notes) -> "Feed":
        columns = columns_of(data, NAME)
        sheet = sheet_of(columns, NAME, self.rows)
        if not len(sheet.lines):
            return self
        return self.plus_sheet(sheet, self._settings_for(columns), notes)

    def plus_sheet(self, sheet: Sheet, settings: Settings, notes: Notes) -> "Feed":
        self._refuse_new_columns(sheet)
        if pieces := self._read_alone(sheet, settings, notes):
            series = {**self.series, **{(piece.meter, ""): self._continued(piece) for piece in pieces}}
            changed = {(piece.meter, "") for piece in pieces}
        else:
            whole = stacked([*self.sheets, sheet]) if self.sheets else sheet
            series = {(each.meter, each.part): each for each in _series_in(whole, settings, notes)}
            changed = set(series)
        if not settings.gives("timezone"):
            _refuse_offsets([series[key] for key in changed])
            notes.add(IN_UTC)
        tables = self._tables(series, changed, settings, notes)
        check_units_of_groups(tables, settings)
        settings.check_groups(tables)
        return Feed(self.keywords, settings, (*self.sheets, sheet), int(sheet.lines[-1]) + 1, series, tables)

    def _settings_for(self, columns: Columns) -> Settings:
        if self.keywords.get("timezone") is not None:
            return self.settings
        zone = implied_zone(columns)
        if not self.sheets:
            return settings_of({**self.keywords, "timezone": zone})
        if (zone or "UTC") != self.settings.meter.timezone:
            raise SettingsError(
                f"data is not in {self.settings.meter.timezone}, as the first piece was; convert it, or start a"
                " Forecaster that names the meters' zone with --timezone"
            )
        return self.settings

    def _refuse_new_columns(self, sheet: Sheet) -> None:
        known = [column.name for column in (self.sheets[0] if self.sheets else sheet).columns]
        if new := [column.name for column in sheet.columns if column.name not in known]:
            raise InvalidInputError(
                f"data has {listed(new)}, but the first piece had only {listed(known)}; use the same names, or start a"
                " Forecaster whose first piece has every column, even if empty"
            )

    def _read_alone(self, sheet: Sheet, settings: Settings, notes: Notes) -> list[Series] | None:
        """The piece's series, if it plainly has the form of the earlier rows, which then need not be read again."""
        if not self.series or not (form := next(iter(self.series.values())).form).layout:
            return None
        own = Notes()
        try:
            pieces = _series_in(sheet, settings, own)
        # The earlier rows may settle what is open here. If not, reading them all gives the error again.
        except InvalidInputError:
            return None
        if not pieces or pieces[0].form != form:
            return None
        for line in own.lines(routine=False):
            notes.add(line)
        return pieces

    def _continued(self, piece: Series) -> Series:
        if not (earlier := self.series.get((piece.meter, ""))):
            return piece
        return dataclasses.replace(
            earlier,
            stamps=np.concatenate([earlier.stamps, piece.stamps]),
            values=np.concatenate([earlier.values, piece.values]),
            inputs=joined([earlier.inputs, piece.inputs], [len(earlier.values), len(piece.values)]),
            compared=None
            if earlier.compared is None or piece.compared is None
            else np.concatenate([earlier.compared, piece.compared]),
        )

    def _tables(
        self, series: Mapping[Key, Series], changed: set[Key], settings: Settings, notes: Notes
    ) -> dict[str, ReadingTable]:
        # A meter with a single row takes its interval from the last one that has more.
        if single := [key for key, own in series.items() if len(own.values) == 1]:
            changed = changed.union(single, [key for key, own in series.items() if len(own.values) > 1][-1:])
        hours = hours_by_meter([(own for key, own in series.items() if key in changed)], settings, notes)
        fresh = {meter: table for meter, table in hours.items() if len(table)}
        if settings.files.sum:
            return fresh
        tables = {meter: table for meter, table in self.tables.items() if (meter, "") not in changed} | fresh
        meters = sorted((meter for meter, _ in series if meter in tables), key=lambda meter: tables[meter].seconds[0])
        return {meter: tables[meter] for meter in meters}


def _series_in(sheet: Sheet, settings: Settings, notes: Notes) -> list[Series]:
    try:
        return list(series_of(matching_rows(sheet, settings, notes), NAME, settings, notes))
    except NoMatchError as error:
        # A later piece may have such rows.
        notes.add(str(error))
        return []


def _refuse_offsets(series: list[Series]) -> None:
    """Stamps with an offset show that UTC would give the wrong days, but not when the meter's clock changes."""
    if any(np.nan_to_num(each.stamps["offset"], posinf=0).any() for each in series):
        raise SettingsError(
            "data has offsets from UTC but no named zone, which local days need; give the meters' zone, as in"
            " --timezone 'Asia/Seoul'"
        )
