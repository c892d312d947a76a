"""The public names, the settings, and what an import does."""

import doctest
import importlib
import os
import pkgutil
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import loadstream
from stream_app.meter.meter import Meter
from tests.api.frames import loads, rows, unwarned
from tests.running import ROOT


def python(folder, code):
    """`code` runs as in a notebook, whose folder comes first on the path."""
    environment = {**os.environ, "PYTHONPATH": os.environ.get("PYTHONPATH", str(ROOT))}
    return subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)


def test_the_public_names_are_these_and_no_others():
    names = "MODELS Backtest Forecaster Outlook backtest forecast outlook read"
    errors = "LoadstreamError InvalidInputError SettingsError LoadstreamWarning"
    public = {name for name in dir(loadstream) if not name.startswith("_")}
    assert public == set(loadstream.__all__) - {"__version__"} == {*names.split(), *errors.split()}
    methods = [name for name in dir(loadstream.Forecaster()) if not name.startswith("_")]
    released = "alerts days details explain forecast next_interval tomorrow update weights"
    assert set(methods) == {*released.split(), "adjust", "adjustments", "take_back", "save", "load"}


def test_the_examples_in_the_docstrings_run():
    names = ["loadstream", *(each.name for each in pkgutil.iter_modules(loadstream.__path__, "loadstream."))]
    with unwarned():
        results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"time_zone": "UTC"}, "unknown setting 'time_zone'; did you mean 'timezone'"),
        ({"kafka": "localhost"}, "unknown setting 'kafka'"),
        ({"timezone": "Seoul"}, "unknown time zone 'Seoul'"),
        ({"model": "prophet"}, "unknown model 'prophet'; the models are regression"),
        ({"models": {"tbats": {"refit": 1}}}, "options of model tbats"),
        ({"weather": "perfect"}, 'weather is "past", "forecast", "actual" or "none"'),
        ({"start": "01/02/2026"}, "start must be a day"),
        ({"start": "2026-01-07 09:00"}, "start must be a whole day in Asia/Seoul"),
    ],
)
def test_a_bad_setting_is_named(settings, cause):
    with pytest.raises(loadstream.SettingsError, match=cause):
        loadstream.backtest(loads(100), **settings)


def test_keywords_count_and_the_environment_does_not(monkeypatch):
    expected = rows(loadstream.forecast(loads(30) * 2, model="naive"))
    monkeypatch.setenv("LOADSTREAM_STAMPS", "end")
    monkeypatch.setenv("LOADSTREAM_CONFIG", "missing.toml")
    assert rows(loadstream.forecast(loads(30), model="naive", scale=np.float32(2), holidays=None)) == expected


@pytest.mark.skipif(
    "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"], reason="no OpenBLAS"
)
@pytest.mark.parametrize("call", [loadstream.forecast, loadstream.backtest])
def test_models_run_on_one_blas_thread_and_the_callers_count_comes_back(monkeypatch, call):
    call(loads(100), model="naive")
    blas, counts, advance = ThreadpoolController().select(user_api="blas"), set(), Meter.close_hour

    def threads():
        return {library["num_threads"] for library in blas.info()}

    monkeypatch.setattr(Meter, "close_hour", lambda *given: counts.update(threads()) or advance(*given))
    with blas.limit(limits=2):
        call(loads(100), model="naive")
        assert (counts, threads()) == ({1}, {2})


def test_an_import_beside_saved_models_brings_in_no_service_and_sets_no_variable(tmp_path):
    """It is found as an editable install is, after all of the path, where a folder of saved models comes first."""
    code = f"""import importlib.machinery, os, sys
class Editable:
    def find_spec(name, *_):
        return importlib.machinery.PathFinder.find_spec(name, [{str(ROOT)!r}])
sys.path = [each for each in sys.path if each != {str(ROOT)!r}]
sys.meta_path.insert(sys.meta_path.index(importlib.machinery.PathFinder) + 1, Editable)
before = dict(os.environ)
import loadstream
services = ["faust", "aiokafka", "confluent_kafka", "redis", "click"]
print(before == dict(os.environ), [name for name in services if name in sys.modules])
"""
    (tmp_path / "models").mkdir()
    run = python(tmp_path, code)
    assert run.stdout == "True []\n", run.stderr


@pytest.mark.parametrize("file", ["models.py", "models/__init__.py"])
@pytest.mark.parametrize("code", ["import loadstream", "import models, loadstream"])
def test_a_users_own_models_are_named_with_the_cure(tmp_path, file, code):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("")
    last = python(tmp_path, code).stderr.splitlines()[-1]
    assert last.startswith(f"ImportError: {tmp_path / file} hides the package `models`")
    assert "rename it" in last
