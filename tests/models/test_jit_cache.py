"""Where compiled kernels are kept and when they are made again, shown with a tiny package in a process of its own."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from models.jit.cache import PORTABLE_CPU, PORTABLE_FEATURES, SUFFIX
from tests.running import ROOT

INNER = """
from models.jit.kernel import kernel

FACTOR = 2

@kernel
def scaled(load):
    return FACTOR * load
"""
OUTER = """
import json
from models.jit.kernel import kernel
from tiny.inner import scaled

@kernel
def total(load):
    return scaled(load) + 1

print(json.dumps([total(10), "compiled" if total.stats.cache_misses else "loaded"]))
"""
# Root writes whatever the mode, unless it gives up that capability.
UNPRIVILEGED = ("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override") if os.geteuid() == 0 else ()


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "install" / "tiny"
    package.mkdir(parents=True)
    (package / "inner.py").write_text(INNER)
    (package / "outer.py").write_text(OUTER)
    return package.parent


def run(install, home=None, **variables):
    """Without a `home`, it is a folder within the install that does not exist."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    own = {"PYTHONPATH": ROOT, "HOME": home or install / "home", **variables}
    environment = kept | {name: str(value) for name, value in own.items()}
    command = [*UNPRIVILEGED, sys.executable, "-B", "-m", "tiny.outer"]
    return json.loads(subprocess.run(command, cwd=install, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def lock(install):
    for path in (install, *install.rglob("*")):
        path.chmod(0o555)


def saved(folder):
    return sorted(folder.rglob(f"*{SUFFIX}"))


def test_kernels_built_elsewhere_for_any_processor_are_found_in_a_read_only_install(install, tmp_path):
    assert run(install, NUMBA_CPU_NAME=PORTABLE_CPU, NUMBA_CPU_FEATURES=PORTABLE_FEATURES) == [21, "compiled"]
    moved = shutil.copytree(install, tmp_path / "moved", copy_function=shutil.copyfile)
    lock(moved)
    assert run(moved) == [21, "loaded"]
    assert run(moved, NUMBA_CACHE_DIR=tmp_path / "empty") == [21, "loaded"]
    if PORTABLE_FEATURES:
        assert run(moved, NUMBA_CPU_FEATURES="+sse2,-avx,-avx2") == [21, "compiled"]


@pytest.mark.parametrize("variable", ["home", "NUMBA_CACHE_DIR"])
def test_a_read_only_install_keeps_its_kernels_elsewhere(install, tmp_path, variable):
    lock(install)
    elsewhere = {variable: tmp_path / "elsewhere"}
    assert [run(install, **elsewhere) for _ in range(2)] == [[21, "compiled"], [21, "loaded"]]
    assert not saved(install)


def test_with_nothing_writable_kernels_are_compiled_in_memory(install):
    lock(install)
    assert run(install, NUMBA_CACHE_DIR=install / "cache") == [21, "compiled"]
    assert not saved(install)


def test_an_edit_in_another_file_recompiles_only_if_it_reaches_the_kernel(install):
    inner = install / "tiny" / "inner.py"
    run(install)
    inner.write_text(f"# A comment.\nUNUSED = 1\n{INNER}")
    assert run(install) == [21, "loaded"]
    inner.write_text(INNER.replace("FACTOR = 2", "FACTOR = 3"))
    assert run(install) == [31, "compiled"]
    assert len(saved(install)) == 2


def test_a_damaged_file_is_compiled_again(install):
    run(install)
    for path in saved(install):
        path.write_bytes(path.read_bytes()[:100])
    assert [run(install) for _ in range(2)] == [[21, "compiled"], [21, "loaded"]]
