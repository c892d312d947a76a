"""What the manual of a release teaches can still be imported, and called with the same arguments.

`released_names.json` has each such name, with the parameters that it had. A release adds to it, and never takes away.
"""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import pytest

RELEASED = json.loads(Path(__file__).with_name("released_names.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_the_arguments_that_it_took(name):
    found, released = resolve_name(name), RELEASED[name].split()
    if not released:
        assert found is not None
        return
    signature = inspect.signature(getattr(found, "py_func", found))
    parameters = [each for each in signature.parameters.values() if each.name != "self"]
    assert [each.name for each in parameters[: len(released)]] == released
    assert all(each.default is not each.empty for each in parameters[len(released) :])
