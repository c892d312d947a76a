"""Build the wheel, and use an installed Loadstream from a folder that has nothing of the checkout."""

import csv
import shutil
import subprocess
import sys
import tomllib
import urllib.request

import pytest

from tests.running import ROOT, embedded, eventually, on_kafka
from tests.spreadsheet import save_loads

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PACKAGES = ("loadstream", "models", "stream_app")
READING = {"meter": "m", "timestamp": "2026-01-05T00:00:00Z", "load": 41.2}
NOTEBOOK = "import loadstream, pandas as pd; print(*loadstream.forecast(pd.read_csv('loads.csv')).forecast)"


def output_of(*command, **options):
    run = subprocess.run(list(map(str, command)), capture_output=True, text=True, stdin=subprocess.DEVNULL, **options)
    assert run.returncode == 0, f"{command} failed:\n{run.stdout}{run.stderr}"
    return run.stdout


def pip(python, *arguments):
    return output_of(python, "-m", "pip", "--disable-pip-version-check", *arguments)


def build_wheel(folder):
    """From a copy, since setuptools would leave its work in the checkout, and put old files from there in the wheel."""
    source = folder / "source"
    for name in (*PACKAGES, "deploy", "benchmarks"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip(sys.executable, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, source)
    [wheel] = folder.glob("*.whl")
    return wheel


def try_without_servers(command, python, folder, env):
    save_loads(folder)
    there = {"cwd": folder, "env": env}
    assert output_of(command, "--version", **there).split()[-1] == PROJECT["version"]

    rows = list(csv.DictReader(output_of(command, "forecast", "loads.xlsx", **there).splitlines()))
    assert len(rows) == 48
    assert all(row["status"] == "ok" and 90 < float(row["forecast"]) < 160 for row in rows)

    in_python = output_of(python, "-c", NOTEBOOK, **there).split()
    assert list(map(float, in_python)) == pytest.approx([float(row["forecast"]) for row in rows], rel=1e-5)

    assert "simulated-city" in output_of(command, "demo", "--port", 0, "--hours", 2, "--speed", 100, **there)

    with embedded(folder / "data", command=[command], **there) as service:
        assert service.post(READING)[0] == 202
        assert service.latest("m")["forecast"] == READING["load"]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(service.url) as page:
            assert b"Loadstream" in page.read()


def try_on_kafka(command, folder, env, kafka, redis_url, prefix):
    with on_kafka(kafka, redis_url, prefix, command=[command], cwd=folder, env=env) as service:
        assert service.post(READING)[0] == 202
        assert eventually(lambda: service.latest("m"), "a forecast")["forecast"] == READING["load"]
