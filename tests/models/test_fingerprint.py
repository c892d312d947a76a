import types
from collections import namedtuple

import numba
import numpy as np
import pytest

from models.jit.fingerprint import fingerprint
from models.jit.kernel import kernel, vector_kernel


def of(source, decorator=kernel, **names):
    exec(f"def f(x): return {source}", names)
    names["f"] = decorator(names["f"])
    return fingerprint(names["f"])


def module(value):
    made = types.ModuleType("constants")
    made.GAIN = value
    return made


def calling(value):
    return kernel(lambda x: x + value)


@pytest.mark.parametrize(
    ("source", "make"),
    [
        ("x * other", float),
        ("other[x]", lambda value: np.array([0] * 2000 + [value] + [0] * 2000)),
        ("other[x]", lambda value: (0, (value,))),
        ("np.zeros(x, other)", lambda value: np.dtype([("level", "f4", (value,))])),
        ("x * other.GAIN", module),
        ("other(x)", calling),
        ("[other(each) for each in x]", calling),
        ("other(x)", lambda value: namedtuple("Pair", f"field{value}")),
        ("f(x - 1) + other", int),
    ],
)
def test_it_follows_what_a_kernel_reads(source, make):
    one, same, other = (of(source, other=make(value), np=np) for value in (1, 1, 2))
    assert one == same != other


def test_it_follows_the_code_and_the_options():
    assert len({of("x + 1"), of("x + 1.0"), of("x - 1"), of("x + 1", vector_kernel)}) == 4


def test_it_tells_apart_named_tuples_whose_fields_are_in_another_order():
    one, other = (numba.typeof(namedtuple("Gains", fields)(1.0, 2.0)) for fields in ("level trend", "trend level"))
    assert fingerprint(one) != fingerprint(other)
