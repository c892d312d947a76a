"""Settings that say how to read a file, where the file itself does not."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class FileSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each field is a flag, a `LOADSTREAM_*` variable and a key of the configuration file. Unset, it is inferred."""

    column: Annotated[str | None, Meta(description="Column of the load, or a glob for a column per meter.")] = None
    meter_column: Annotated[str | None, Meta(description="Column of the meter ids, or none.")] = None
    meter: Annotated[str | None, Meta(description="Id where a file names none; may hold {file}, {sheet}.")] = None
    time_column: Annotated[str | None, Meta(description="Column of the stamps or dates.")] = None
    temperature_column: Annotated[str | None, Meta(description="Column of the temperature, or none.")] = None
    temperature_unit: Annotated[Literal["C", "F"] | None, Meta(description="Unit of the temperatures.")] = None
    irradiance_column: Annotated[str | None, Meta(description="Column of the irradiance, or none.")] = None
    wind_column: Annotated[str | None, Meta(description="Column of the wind speed, or none.")] = None
    wind_unit: Annotated[Literal["m/s", "km/h", "mph", "kn"] | None, Meta(description="Unit of the wind speed.")] = None
    humidity_column: Annotated[str | None, Meta(description="Column of the relative humidity, or none.")] = None
    quality_column: Annotated[str | None, Meta(description="Column of the quality flags, or none.")] = None
    good_quality: Annotated[str | None, Meta(description="The flags of usable readings, such as A,E.")] = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, Meta(description="How to read 01/02/03.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, Meta(description="The decimal mark.")] = None
    encoding: Annotated[str | None, Meta(description="Encoding of a text file, such as cp949.")] = None
    sheet: Annotated[str | None, Meta(description="Sheet to read from a workbook, or a glob for several.")] = None
    where: Annotated[
        tuple[str, ...] | str | None, Meta(description="Read only the rows that match COLUMN=GLOB. May be repeated.")
    ] = None
    sum: Annotated[bool, Meta(description="Add the file's meters into one, as for tariff registers or phases.")] = False
    compare: Annotated[
        str | None, Meta(description="Column to score beside day-ahead, such as a vendor's forecast.")
    ] = None

    @property
    def conditions(self) -> dict[str, list[str]]:
        """From `where`: for each column, in lower case, the globs of which a row must match one."""
        conditions: dict[str, list[str]] = {}
        for condition in [self.where] if isinstance(self.where, str) else self.where or ():
            column, sign, glob = condition.partition("=")
            if not sign or not column.strip():
                raise ValueError(f"--where takes COLUMN=GLOB, such as 'phase=L1', and not {condition!r}")
            conditions.setdefault(column.strip().casefold(), []).append(glob)
        return conditions

    def __post_init__(self) -> None:
        _ = self.conditions
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {self.encoding!r}; use a name such as utf-8, cp949 or cp1252") from None
