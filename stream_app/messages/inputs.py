"""The inputs other than the temperature, as readings and weather rows carry them.

Each is a key of its own, `{"irradiance": 410, "price": 3.2}`. An object under the key `inputs` is taken too, and is how
Loadstream itself passes them on. Only the weather and the names that the settings give are looked for, so a message's
other keys cost nothing, however many and long they are.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec

from models.inputs import INPUTS, LARGEST_VALUE

OTHER_WEATHER = tuple(name for name in INPUTS if name != "temperature")
# Stands for a value that is no usable number. It is beyond every input's range, so the meter reports it.
UNREADABLE = 1e30


def read_inputs(values: Mapping[str, Any], names: Iterable[str], nested: Any = None) -> dict[str, float] | None:
    """Those of the named inputs that have a value, whatever its type. `values` go before the `nested` ones.

    >>> read_inputs({"wind": "7.5", "price": "ERR", "humidity": None, "volts": 230}, ["wind", "humidity", "price"])
    {'wind': 7.5, 'price': 1e+30}
    """
    found, has_nested = {}, isinstance(nested, dict)
    for name in names:
        value = values.get(name)
        if value is None and has_nested:
            value = nested.get(name)
        if value is not None and value != "":
            found[name] = _number(name, value)
    return found or None


def _number(name: str, value: Any) -> float:
    """An input of the user's own may be a switch, with true for 1."""
    if isinstance(value, bool) and name in INPUTS:
        return UNREADABLE
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return UNREADABLE
    return number if abs(number) <= LARGEST_VALUE else UNREADABLE


def with_loose_inputs(base: type[msgspec.Struct], names: Sequence[str]) -> type[Any]:
    """A type to decode with: the fields of `base`, and then one for each name. Those and `inputs` take any type."""
    keys = {f"input_{number}": name for number, name in enumerate(names)}
    fields = [(field, Any, None) for field in ("inputs", *keys)]
    return msgspec.defstruct(base.__name__, fields, bases=(base,), rename=keys, forbid_unknown_fields=False)
