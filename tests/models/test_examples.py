"""The examples in the docstrings of the core run, and give what they show."""

import doctest
import importlib
import pkgutil

import pytest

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
