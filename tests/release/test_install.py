"""Install into empty environments as a user would, on each supported Python that this machine has."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.package.trying import PROJECT, build_wheel, output_of, pip, try_on_kafka, try_without_servers
from tests.running import ROOT

pytestmark = pytest.mark.timeout(1800)


def find_pythons():
    """From the `PATH` and pyenv, by version."""
    found = {"{}.{}".format(*sys.version_info): sys.executable}
    for version in re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"])):
        name = f"python{version}"
        for python in filter(None, (shutil.which(name), *Path.home().glob(f".pyenv/versions/*/bin/{name}"))):
            if subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
                found.setdefault(version, python)
    return dict(sorted(found.items()))


PYTHONS = find_pythons()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))


@pytest.fixture
def install_and_try(tmp_path, kafka, redis_url, prefix):
    """Installs that follow each other share their environment and their kernels."""
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/loadstream"
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    env["NUMBA_CACHE_DIR"] = str(tmp_path / "kernels")

    def install_and_try(base_python, name, *requirements):
        output_of(base_python, "-m", "venv", tmp_path / "venv")
        pip(python, "uninstall", "--yes", "loadstream")
        pip(python, "install", "--only-binary", ":all:", *requirements)
        pip(python, "check")
        (folder := tmp_path / name).mkdir()
        output_of(command, "warmup", cwd=folder, env=env)
        try_without_servers(command, python, folder, env)
        try_on_kafka(command, folder, env, kafka, redis_url, f"{prefix}-{name}")

    return install_and_try


@pytest.mark.parametrize("version", PYTHONS)
def test_the_wheel_and_the_last_commit_work_on_the_newest_dependencies(version, wheel, install_and_try):
    install_and_try(PYTHONS[version], "wheel", wheel)
    install_and_try(PYTHONS[version], "git", f"git+file://{ROOT}")


def test_the_wheel_works_on_the_oldest_dependencies(wheel, install_and_try):
    oldest = [re.sub(r">=([\d.]+).*", r"==\1", requirement) for requirement in PROJECT["dependencies"]]
    install_and_try(next(iter(PYTHONS.values())), "oldest", wheel, *oldest)
