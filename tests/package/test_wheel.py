"""The wheel, on the tests' own dependencies and kernels. tests/release installs it from nothing."""

import os
import shutil
import sys
import zipfile

import pytest
from packaging.requirements import Requirement

from tests.package.trying import PACKAGES, PROJECT, build_wheel, output_of, pip, try_without_servers
from tests.running import ROOT


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build_wheel(tmp_path_factory.mktemp("wheel"))


def test_the_wheel_holds_the_packages_whole_and_the_licence_and_nothing_else(wheel):
    paths = (path.relative_to(ROOT) for name in PACKAGES for path in (ROOT / name).rglob("*") if path.is_file())
    source = {str(path) for path in paths if "__pycache__" not in path.parts and not path.name.startswith(".")}
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {name for name in names if ".dist-info/" not in name} == source
    assert {f"{name}/py.typed" for name in PACKAGES} <= names
    assert f"loadstream-{PROJECT['version']}.dist-info/licenses/LICENSE" in names


def test_the_wheel_works_outside_the_checkout(wheel, tmp_path):
    site = tmp_path / "site"
    pip(sys.executable, "install", "--no-deps", "--no-index", "--target", site, wheel)
    for kernel in (path for name in PACKAGES for path in (ROOT / name).rglob("*.kernel")):
        shutil.copy(kernel, site / kernel.relative_to(ROOT))
    env = os.environ | {"PYTHONPATH": str(site)}
    where = f"import {', '.join(PACKAGES)}; print({', '.join(f'{name}.__path__[0]' for name in PACKAGES)})"
    assert output_of(sys.executable, "-c", where, cwd=tmp_path, env=env).split() == [str(site / it) for it in PACKAGES]
    try_without_servers(site / "bin/loadstream", sys.executable, tmp_path, env)


def test_every_dependency_is_bounded_on_both_sides():
    for requirement in map(Requirement, PROJECT["dependencies"]):
        operators = {each.operator for each in requirement.specifier}
        # Time zones are data, of which the newest is always wanted.
        assert operators in ({">=", "<"}, {"=="}) or requirement.name == "tzdata", requirement
