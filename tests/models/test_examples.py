"""The examples in the docstrings of the core run, and give what they show."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

from models.holiday_peaks import HolidayPeaks
from models.registry import MODELS

PACKAGES = ("models", "stream_app.meter", "stream_app.worker")


def examples():
    for package in PACKAGES:
        for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            for test in doctest.DocTestFinder().find(importlib.import_module(found.name)):
                if test.examples:
                    yield pytest.param(test, id=test.name)


@pytest.mark.parametrize("example", list(examples()))
def test_the_example_gives_what_it_shows(example):
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("model", [*MODELS.values(), HolidayPeaks], ids=lambda model: model.name)
def test_a_models_docstring_has_equations_a_reference_and_an_example(model):
    prose, _, example = inspect.cleandoc(model.__doc__).partition(">>>")
    assert re.search(r"^    .*[=←]", prose, re.MULTILINE), "no indented equation"
    assert re.search(r'"[^"]{15,}"', prose), "no quoted title"
    assert model.__name__ in example
