import functools
import json
import math

import msgspec
from hypothesis import example, given
from hypothesis import strategies as st

from stream_app.config.meter import MeterSettings
from stream_app.messages.decoding import decode_readings
from stream_app.messages.outgoing import NextDay, NextHour
from stream_app.meter.meter import Meter
from stream_app.meter.step import step
from tests.fuzz.inputs import STAMPS, fuzz
from tests.worker.series import START, series

LEARNT_HOURS = 24 * 30
NOW = int(START.timestamp()) + 3600 * LEARNT_HOURS
RECEIVED = 1.8e9
SETTINGS = [
    MeterSettings(profile="light"),
    MeterSettings(profile="light", timezone="Australia/Lord_Howe", interval="15m", stamps="end", quantity="energy"),
    MeterSettings(profile="light", timezone="Europe/Berlin", quantity="register", screening=False),
]

near = st.integers(-30, 60).map(lambda quarters: NOW + 900 * quarters)
readings = st.fixed_dictionaries(
    {
        "meter": st.just("m"),
        "timestamp": near
        | st.integers(0, 30).map(lambda hours: NOW + 3600 * hours)
        | st.integers(0, 10**10)
        | st.sampled_from(STAMPS),
        "load": st.floats(-1e15, 1e15) | st.sampled_from([0, 100, -9999, 1e15, -1e15, 5e-324]),
    },
    optional={
        "temperature": st.floats(-100, 100),
        "irradiance": st.floats(-100, 2000) | st.just("ERR"),
        "wind": st.floats(0, 150),
        "quality": st.sampled_from(["good", "bad"]),
        "history": st.booleans(),
        "hourly": st.booleans(),
    },
)


def outputs_of(meter, sent):
    decoded, _ = decode_readings(json.dumps(sent).encode(), RECEIVED)
    return list(step(meter, [(each, RECEIVED) for each in decoded]))


@functools.cache
def learnt(kind):
    meter = Meter("m", SETTINGS[kind])
    outputs_of(meter, series("m", range(LEARNT_HOURS), history=True, hourly=True))
    return {name: bytes(part) for name, part in meter.parts().items()}


@fuzz(40)
@given(st.sampled_from(range(len(SETTINGS))), st.booleans(), st.lists(readings, min_size=1, max_size=12))
@example(0, True, [{"meter": "m", "timestamp": NOW + at, "load": load} for at, load in [(0, 0), (0, 1), (3600, 0)]])
def test_any_readings_end_in_ordered_finite_forecasts_and_a_state_that_opens(kind, is_new, sent):
    settings = SETTINGS[kind]
    meter = Meter("m", settings) if is_new else Meter.restore("m", settings, learnt(kind))
    for output in outputs_of(meter, sent):
        msgspec.json.encode(output)
        for row in output.hours if isinstance(output, NextDay) else [output] if isinstance(output, NextHour) else []:
            assert math.isfinite(row.forecast)
            assert -math.inf < row.p05 <= row.p10 <= row.p90 <= row.p95 < math.inf
    Meter.restore("m", settings, meter.parts())
