"""A model from options as a configuration file gives them, checked against its constructor's annotations."""

import dataclasses
import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any, get_args, get_type_hints

import msgspec

from models.base import Model


def configured(model: type[Model], options: Mapping[str, Any]) -> Model:
    """A table becomes the dataclass that is asked for. Raises `ValueError`, which names the option."""
    return model(**_arguments(model, options))


def _arguments(target: type, options: Mapping[str, Any]) -> dict[str, Any]:
    types, arguments = _parameters(target), {}
    for name, value in options.items():
        if name not in types:
            raise ValueError(f"unknown option {name!r}; the options are {', '.join(types) or 'none'}")
        try:
            arguments[name] = _converted(value, types[name])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if name.endswith("_hours") and isinstance(value, int | float) and value < 1:
            raise ValueError(f"{name} must be at least 1, not {value}")
    return arguments


def _converted(value: Any, wanted: Any) -> Any:
    for kind in (wanted, *get_args(wanted)):
        # Left to msgspec, a misspelt field would be ignored.
        if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
            return kind(**_arguments(kind, value))
    try:
        return msgspec.convert(value, wanted)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


@cache
def _parameters(target: Any) -> dict[str, Any]:
    hints = get_type_hints(target.__init__)
    return {name: hints.get(name, Any) for name in inspect.signature(target).parameters}
