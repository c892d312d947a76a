"""No command harms a user's file."""

import csv
import errno
import io
import json
import os
import stat
import sys

import pytest

from stream_app.cli import backtest
from stream_app.cli.outputs import replacing
from tests.cli.invoking import invoke, write_csv
from tests.meter.feeding import hourly
from tests.models.driving import city

QUICK = "--model", "naive", "--profile", "light"


@pytest.fixture
def loads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_csv(tmp_path / "loads.csv", hourly(city(120)))


@pytest.mark.parametrize("flag", ["--out", "--report"])
@pytest.mark.parametrize("name", ["loads.csv", "folder/../loads.csv", "symbolic", "hard", "settings.toml"])
def test_no_output_replaces_an_input_under_any_name(capsys, tmp_path, loads, flag, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "symbolic").symlink_to(loads)
    (tmp_path / "hard").hardlink_to(loads)
    (tmp_path / "settings.toml").write_text('unit = "MW"')
    before = (tmp_path / name).read_bytes()
    run = invoke(capsys, "backtest", "loads.csv", "--config", "settings.toml", flag, name)
    assert (run.code, run.err.count("\n"), (tmp_path / name).read_bytes()) == (1, 1, before)
    assert f"{flag} would overwrite the input" in run.err


def test_nor_one_that_comes_as_standard_input(capsys, monkeypatch, loads):
    with loads.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "would overwrite standard input" in invoke(capsys, "backtest", "-", "--out", loads).err


@pytest.mark.parametrize("command", ["convert", "forecast", "backtest"])
def test_standard_output_is_not_appended_to_an_input(capsys, monkeypatch, loads, command):
    before = loads.read_bytes()
    with loads.open("a") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        run = invoke(capsys, command, loads)
    assert (run.code, loads.read_bytes()) == (1, before)
    assert "standard output goes to the input" in run.err


def test_an_export_does_not_replace_the_store_that_it_reads(capsys, tmp_path):
    (log := tmp_path / "appendonlydir" / "appendonly.aof").parent.mkdir()
    log.write_text("state")
    assert "would overwrite" in invoke(capsys, "meters", "export", log, "--data-dir", tmp_path).err
    assert log.read_text() == "state"


@pytest.mark.parametrize(
    ("fault", "code", "said"),
    [(OSError(errno.ENOSPC, "No space left"), 1, "cannot write out.csv: No space left"), (KeyboardInterrupt, 130, "")],
)
def test_a_failed_write_leaves_the_old_file_whole(capsys, monkeypatch, tmp_path, loads, fault, code, said):
    def lines(*_):
        yield "a line\n" * 10_000
        raise fault

    (tmp_path / "out.csv").write_text("last week's")
    monkeypatch.setattr(backtest, "_csv_lines", lines)
    run = invoke(capsys, "backtest", loads, "--out", "out.csv", *QUICK)
    assert (run.code, run.err.strip().removeprefix("loadstream: ")) == (code, said)
    assert (tmp_path / "out.csv").read_text() == "last week's"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["loads.csv", "out.csv"]


def test_a_full_standard_output_gets_one_line(capsys, monkeypatch, loads):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:  # noqa: PTH123
        patch.setattr(sys, "stdout", full)
        run = invoke(capsys, "convert", loads)
    assert (run.code, run.err) == (1, "loadstream: cannot write the output: No space left on device\n")


@pytest.mark.parametrize("is_mounted", [False, True])
def test_a_replaced_file_keeps_its_permissions_and_its_link(monkeypatch, tmp_path, is_mounted):
    def busy(*_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    (file := tmp_path / "file").write_text("older and longer")
    file.chmod(0o640)
    (link := tmp_path / "link").symlink_to(file)
    if is_mounted:
        monkeypatch.setattr(os, "replace", busy)
    with replacing(link) as output:
        output.write(b"new")
    assert (file.read_text(), stat.S_IMODE(file.stat().st_mode), link.is_symlink()) == ("new", 0o640, True)


@pytest.mark.parametrize("command", ["convert", "forecast", "backtest"])
def test_no_id_starts_a_row_or_a_formula(capsys, tmp_path, command):
    ids = ["b\r=6", "c\n=7", "=8", 'd";=9']
    records = [
        {"timestamp": each.timestamp.isoformat(), "meter": id, "load": each.load}
        for id in ids
        for each in hourly(city(80))
    ]
    (file := tmp_path / "in.json").write_text(json.dumps(records))
    out = tmp_path / "out.csv"
    flags = {"convert": (), "forecast": QUICK, "backtest": (*QUICK, "--out", out)}[command]
    run = invoke(capsys, command, file, *flags)
    text = out.read_bytes().decode() if command == "backtest" else run.out
    assert {row["meter"] for row in csv.DictReader(io.StringIO(text, newline=""))} == {*ids, "'=8"} - {"=8"}
