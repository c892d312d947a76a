"""The Dockerfile as a file. tests/release/test_image.py carries out its lines."""

import tomllib

from tests.deploy import dockerfile
from tests.deploy.tools import spoiled, tool
from tests.running import ROOT


def test_hadolint_finds_nothing_but_does_find_a_mistake():
    text = dockerfile.DOCKERFILE.read_text()
    assert tool("hadolint", "--failure-threshold", "style", "-", input=text) == (0, "")
    status, output = tool("hadolint", "-", input=spoiled(text, "USER 10001:10001", "USER root"))
    assert status
    assert "should not be root" in output


def test_the_build_is_given_all_that_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = {name.rstrip(".*") for name in project["tool"]["setuptools"]["packages"]["find"]["include"]}
    files = {"pyproject.toml", "constraints.txt", project["project"]["readme"], *project["project"]["license-files"]}
    build, _ = dockerfile.stages()
    copied = {name for instruction, argument in build if instruction == "COPY" for name in argument.split()[:-1]}
    assert copied == dockerfile.context() == packages | files
