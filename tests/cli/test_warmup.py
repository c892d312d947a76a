import importlib
import pkgutil

from click.testing import CliRunner
from numba.core.dispatcher import Dispatcher

import models
import stream_app
from models.jit.cache import folders_for
from stream_app.cli.warmup import command

# For users of `models` as a library. No command calls it.
UNUSED = {"models.kalman.filter.forecast_variance"}


def kernels():
    for package in (models, stream_app):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.endswith("__main__"):
                values = vars(importlib.import_module(found.name)).values()
                yield from (value for value in values if isinstance(value, Dispatcher))


def is_cached(kernel):
    pattern = f"{kernel._cache._identity}.{kernel._cache._edition}.*"
    return any(any(folder.glob(pattern)) for folder in folders_for(kernel.py_func.__code__.co_filename))


def test_it_compiles_every_kernel():
    assert CliRunner().invoke(command, catch_exceptions=False).exit_code == 0
    assert {f"{kernel.__module__}.{kernel.__name__}" for kernel in kernels() if not is_cached(kernel)} <= UNUSED
