"""The instructions of `deploy/Dockerfile`."""

import json
import shlex

from tests.running import ROOT

DOCKERFILE = ROOT / "deploy/Dockerfile"


def stages():
    """For each stage, its (instruction, argument) pairs from `FROM` on."""
    found = []
    for line in DOCKERFILE.read_text().replace("\\\n", "").splitlines():
        if line and not line.startswith("#"):
            instruction, argument = line.split(maxsplit=1)
            if instruction == "FROM":
                found.append([])
            found[-1].append((instruction, argument))
    return found


def final(instruction):
    """The argument with which the image is left."""
    return dict(stages()[-1])[instruction]


def environment():
    return dict(pair.split("=", 1) for pair in shlex.split(final("ENV")))


def command(arguments=None):
    return json.loads(final("ENTRYPOINT")) + (arguments or json.loads(final("CMD")))


def context():
    """The names in the repository's root that the ignore file lets through."""
    first, *rules, last = DOCKERFILE.with_suffix(".dockerignore").read_text().split()
    assert (first, last) == ("*", "**/__pycache__")
    assert all(rule.startswith("!") for rule in rules)
    return {rule[1:] for rule in rules}
