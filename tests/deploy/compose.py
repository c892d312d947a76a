"""The services of `docker-compose.yml`, as Compose would start them."""

import re

import yaml

from tests.running import ROOT

TEXT = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(TEXT)["services"]


def environment(service, shell):
    """The service's variables, given those of the shell that runs Compose."""
    return {
        name: re.sub(r"\$\{(\w+):-(.*?)}", lambda found: shell.get(found[1]) or found[2], value)
        for name, value in SERVICES[service]["environment"].items()
    }


def mounted(service, path):
    """The file or folder of the repository that the service sees at the path."""
    mounts = [volume.split(":")[:2] for volume in SERVICES[service]["volumes"]]
    [found] = [
        ROOT / (source + path[len(target) :]) for source, target in mounts if f"{path}/".startswith(f"{target}/")
    ]
    assert found.exists(), path
    return found
