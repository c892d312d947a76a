"""The column of `--compare`: somebody else's forecast of the loads, which is read as they are."""

import dataclasses
from typing import NamedTuple

from models.arrays import Floats
from stream_app.config.files import FileSettings
from stream_app.errors import InvalidInputError
from stream_app.files.notes import Notes
from stream_app.files.numbers import read_numbers
from stream_app.files.roles import Roles
from stream_app.files.sheet import Column, Sheet
from stream_app.files.units import Unit, unit_in_heading, unit_of


class ComparedValues(NamedTuple):
    """With the unit that the column itself states, if any."""

    name: str
    values: Floats
    unit: Unit | None

    def in_unit(self, of_loads: Unit | None) -> Floats:
        if not (self.unit and of_loads and self.unit.size and of_loads.size):
            return self.values
        if self.unit.kind != of_loads.kind:
            raise InvalidInputError(
                f"--compare {self.name!r} is in {self.unit.name}, and the loads in {of_loads.name}; convert it first"
            )
        return self.values * (self.unit.size / of_loads.size)


def without_compared(sheet: Sheet, name: str | None) -> tuple[Sheet, Column | None]:
    """It is set aside first, so that it is taken neither for a load nor for the weather."""
    if not name:
        return sheet, None
    column = sheet.named(name, "--compare")
    return dataclasses.replace(sheet, columns=[each for each in sheet.columns if each is not column]), column


def read_compared(sheet: Sheet, column: Column, roles: Roles, files: FileSettings, notes: Notes) -> ComparedValues:
    if len(roles.loads) > 1:
        raise InvalidInputError(f"{sheet.name} has several columns of loads; for --compare, pick one with --column")
    numbers, _ = column.without_units()
    [values] = read_numbers(sheet, [numbers], files.decimal, notes)
    return ComparedValues(column.name, values, unit_in_heading(column.heading) or unit_of(column.unit))
