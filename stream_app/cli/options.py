"""Flags made from the settings' fields, so that each setting is declared once."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import click
import msgspec

from stream_app.config.files import FileSettings
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import SECTIONS, load_settings

_FIELDS = {field.name: field for section in SECTIONS for field in msgspec.structs.fields(section)}
# The meter settings that are flags.
METER = tuple(
    name
    for name in MeterSettings.__struct_fields__
    if get_origin(_FIELDS[name].type) is Annotated and get_args(_FIELDS[name].type)[1].description
)
FILE = tuple(name for name in FileSettings.__struct_fields__ if name != "compare")

Callback = Callable[..., Any]


def with_settings(*names: str) -> Callable[[Callback], Callback]:
    """Give a command `--config` and a flag for each named setting, and call it with the merged `settings`."""

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def run(config: Path | None, **arguments: Any) -> Any:
            flags = {name: arguments.pop(name) for name in names}
            return command(settings=load_settings(flags, config), **arguments)

        config_flag = click.option("--config", type=click.Path(path_type=Path), help="A TOML file of settings.")
        with_flags: Callback = config_flag(run)
        for name in reversed(names):
            with_flags = _flag(_FIELDS[name])(with_flags)
        return with_flags

    return decorate


def _flag(field: msgspec.structs.FieldInfo) -> Callable[[Callback], Callback]:
    kind, meta = get_args(field.type)
    flag = f"--{field.name.replace('_', '-')}"
    if kind is bool:
        return click.option(f"{flag}/--no-{flag[2:]}", default=None, help=meta.description)
    if tuple[str, ...] in get_args(kind):
        return click.option(flag, multiple=True, callback=lambda *given: given[-1] or None, help=meta.description)
    shown = f"  [default: {field.default}]" if field.default not in (None, ()) else ""
    literals = [each for each in (kind, *get_args(kind)) if get_origin(each) is Literal]
    choices = click.Choice(get_args(literals[0])) if literals else None
    return click.option(flag, type=choices, help=meta.description + shown)
