"""The pin file, against the project's dependencies."""

import re
import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.running import ROOT


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = re.findall(r"^([\w.-]+)==(\S+)$", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    pins = {canonicalize_name(name): version for name, version in lines}
    extras = project["optional-dependencies"]
    for requirement in map(Requirement, project["dependencies"] + extras["dev"] + extras["integration"]):
        name = canonicalize_name(requirement.name)
        assert name in pins, f"add {name} to constraints.txt"
        assert pins[name] in requirement.specifier, name
