import gzip
import io
import sys

from tests.cli.invoking import invoke

EXPORT = """Time;Site;Energy (kWh);Temperature (°F)
20.05.2024 09:00;007;0,1;50
20.05.2024 09:30;007;0,2;68
20.05.2024 09:00;=SUM(1,2);1;
20.05.2024 09:30;=SUM(1,2);2;
20.05.2024 10:00;NA;3;32
20.05.2024 10:30;NA;4;32
"""
CONVERTED = """timestamp,meter,load,temperature
2024-05-20T09:00:00+09:00,007,0.3,15
2024-05-20T09:00:00+09:00,"'=SUM(1,2)",3,
2024-05-20T10:00:00+09:00,NA,7,0
"""
SEOUL = "--timezone", "Asia/Seoul"


def convert(capsys, monkeypatch, content, *flags):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    return invoke(capsys, "convert", "-", *flags)


def test_hours_go_to_stdout_and_inferences_to_stderr(capsys, monkeypatch):
    run = convert(capsys, monkeypatch, gzip.compress(EXPORT.encode("cp1252")), *SEOUL)
    assert (run.code, run.out) == (0, CONVERTED)
    for inferred in ("cp1252", "semicolons", "day first", "decimal comma", "°F", "meter from 'Site'", "30m", "summed"):
        assert inferred in run.err


def test_what_it_prints_reads_back_the_same(capsys, monkeypatch):
    assert convert(capsys, monkeypatch, CONVERTED.encode(), *SEOUL) == (0, CONVERTED, "")


def test_each_meter_has_its_own_settings(capsys, monkeypatch, tmp_path):
    config = tmp_path / "loadstream.toml"
    config.write_text('date-order = "dmy"\n[meters.b]\ntimezone = "Asia/Seoul"\nscale = 10\n')
    run = convert(capsys, monkeypatch, b"time,a,b\n01/02/2024 09:00,1,2\n", "--config", config)
    assert run.out.splitlines()[1:] == ["2024-02-01T09:00:00+09:00,b,20", "2024-02-01T09:00:00+00:00,a,1"]


def test_a_mistake_gets_one_line_and_no_rows(capsys, monkeypatch):
    run = convert(capsys, monkeypatch, EXPORT.encode(), "--column", "power")
    assert (run.code, run.out, run.err.count("\n")) == (1, "", 1)
    assert "--column takes one of 'Time', 'Site'" in run.err
