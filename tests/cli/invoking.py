"""Run the `loadstream` command in this process, and write files for it."""

import sys
from typing import NamedTuple

import pytest

from stream_app.cli.main import main


class Run(NamedTuple):
    code: int
    out: str
    err: str


def invoke(capsys, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["loadstream", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
    return Run(stop.value.code or 0, *capsys.readouterr())


def write_csv(path, readings):
    rows = [
        f"{r.timestamp.isoformat()},{r.meter},{r.load},{'' if r.temperature is None else r.temperature}"
        for r in readings
    ]
    path.write_text("\n".join(["timestamp,meter,load,temperature", *rows, ""]))
    return path
