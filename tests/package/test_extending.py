"""A copy of the source gains an input, or a model, by one new line and at most one new file."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.running import ROOT, embedded
from tests.worker.series import series, stamp

SNOW = '        Input("snow", "cm", 0, 2000),\n'
SIX_HOURS = '''
import numpy as np

from models.base import Model


class SixHours(Model):
    """Knows the next six hours of a load that repeats each day, and shows the wind that it is told to expect."""

    name = "six-hours"
    layout = np.dtype([("readings", "i8")])
    reach_hours = 6
    input_names = ("wind",)

    def update(self, timeline):
        self.state["readings"] += 1

    def forecast(self, timeline, out):
        assert len(out) == 6
        out[:] = timeline.padded_loads(24)[:6]

    def details(self, timeline):
        return {"readings": self.state["readings"].item(), "wind": timeline.input("wind").history[timeline.hour - 1]}
'''
STEP_AND_RESTORE = """
import json, sys
import msgspec
from stream_app.config.meter import MeterSettings
from stream_app.messages.readings import Reading
from stream_app.messages.weather import decode_weather
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station
from stream_app.meter.step import step

given = json.load(sys.stdin)
issues, _ = decode_weather(json.dumps(given["weather"]).encode())
station, meter = Station.of(issues), Meter("m", MeterSettings(model="naive"))
for reading in msgspec.convert(given["readings"], list[Reading]):
    meter = Meter.restore("m", meter.settings, meter.parts())
    list(step(meter, [(reading, 2e9)], station))
timeline, found = meter.timeline, {}
for name, series in timeline.inputs.items():
    found[name] = [series.history.between(timeline.first_hour, timeline.hour).tolist(), series.expected[:3].tolist()]
size = sum(map(len, meter.parts().values()))
print(json.dumps({"inputs": found, "size": size}))
"""


@pytest.fixture
def source(tmp_path):
    for package in ("models", "stream_app"):
        shutil.copytree(ROOT / package, tmp_path / package)
    return tmp_path


def add_line(path, line, after):
    lines = path.read_text().splitlines(keepends=True)
    [at] = [number for number, each in enumerate(lines) if after in each]
    path.write_text("".join([*lines[: at + 1], line, *lines[at + 1 :]]))


def environment(source):
    return os.environ | {"PYTHONPATH": str(source)}


def weather(hours, **inputs):
    rows = [{"timestamp": stamp(k), "temperature": 5} | {name: of(k) for name, of in inputs.items()} for k in hours]
    return {"station": "m", "issued_at": stamp(-1), "hours": rows}


def stepped_in(source, *issues):
    given = json.dumps({"weather": issues, "readings": series("m", range(5))})
    command = [sys.executable, "-c", STEP_AND_RESTORE]
    run = subprocess.run(command, input=given, cwd=source, env=environment(source), capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_an_input_is_one_line(source):
    snowy, dry = weather(range(9), snow=lambda hour: 100 * hour), weather(range(9))
    before = stepped_in(source, snowy)
    assert list(before["inputs"]) == ["temperature"]

    add_line(source / "models" / "inputs.py", SNOW, after='Input("humidity"')
    after = stepped_in(source, snowy)
    assert after["inputs"]["snow"] == [[0, 100, 200, 300, 400], [500, 600, 700]]
    assert list(stepped_in(source, weather(range(9), snow=lambda hour: -1))["inputs"]) == ["temperature"]
    assert stepped_in(source, dry)["size"] == before["size"] < after["size"]


def test_a_model_is_one_file_and_one_line(source):
    readings = [
        each | {"load": 100 + hour % 24 + 5 * (hour // 24)} for hour, each in enumerate(series("m", range(240)))
    ]
    with embedded(source / "data", cwd=source, env=environment(source)) as service:
        assert service.request("/weather", weather(range(300), wind=lambda hour: 23.9 * (hour == 239)))[0] == 202
        assert service.post(readings[:100])[0] == 202

    (source / "models" / "six_hours.py").write_text(SIX_HOURS)
    add_line(source / "models" / "registry.py", '    "models.six_hours:SixHours",\n', after='"models.tbats:TBATS"')
    with embedded(source / "data", cwd=source, env=environment(source)) as service:
        assert service.post(readings[100:])[0] == 202
        status, meter = service.request("/meters/m")
        assert status == 200, meter
    [report] = [each for each in meter["models"] if each["name"] == "six-hours"]
    assert report["details"] == {"readings": 140, "wind": pytest.approx(23.9)}
    # The load grows by 5 a day.
    assert report["next_hour"]["error"] == pytest.approx(5, abs=0.01)
    assert report["day_ahead"] == {"weight": 0, "error": None}
