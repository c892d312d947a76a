import datetime as dt
import gzip
import json
import math

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.messages.decoding import USUAL, decode_readings
from stream_app.messages.dialect import Dialect
from stream_app.messages.limits import LARGEST_MESSAGE_BYTES, MOST_REJECTIONS
from stream_app.messages.readings import Reading

SECONDS = 1_767_571_200
MIDNIGHT = dt.datetime(2026, 1, 5, tzinfo=dt.UTC)
OWN = {"meter": "m", "timestamp": "2026-01-05T09:00:00+09:00", "load": 41, "temperature": 3.5}
METRIC = {"fields": {"load": 41, "temperature": 3.5}, "name": "power", "tags": {"meter": "m"}, "timestamp": SECONDS}
LINE = f"power,host=a,meter=m load=41i,temperature=3.5 {SECONDS}000000000"
READING = Reading("m", MIDNIGHT, 41, 3.5)


def decoded(message, dialect=USUAL):
    text = message if isinstance(message, str | bytes) else json.dumps(message)
    return decode_readings(text if isinstance(text, bytes) else text.encode(), SECONDS + 7, dialect)


def only(message, dialect=USUAL):
    [reading], rejections = decoded(message, dialect)
    assert not rejections
    return reading


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: b"\xef\xbb\xbf" + data])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps([OWN, OWN], indent=2),
        f"{json.dumps(OWN)}\r\n\r\n{json.dumps(OWN)}\n",
        f"{json.dumps([OWN])}\n{json.dumps([OWN])}",
        f"{json.dumps(METRIC)}\n{json.dumps(METRIC)}\n",
        json.dumps({"metrics": [METRIC, METRIC]}, indent=4),
        json.dumps([METRIC, OWN | {"load": "41"}]),
        f"# a comment\n{LINE}\r\n\n  {LINE}\n",
    ],
)
def test_every_format_gives_the_same_readings(text, pack):
    assert decoded(pack(text.encode())) == ([READING] * 2, [])


@pytest.mark.parametrize("spell", [int, float, str])
@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("year", [1972, 2026, 2099])
def test_the_size_of_an_epoch_stamp_tells_its_unit(year, per_second, spell):
    moment = MIDNIGHT.replace(year=year)
    assert only(OWN | {"timestamp": spell(int(moment.timestamp()) * per_second)}).timestamp == moment


@pytest.mark.parametrize("stamp", ["2026-01-05T09:00:00", "2026-01-05 09:00"])
def test_a_stamp_without_an_offset_stays_local(stamp):
    for form in (OWN, METRIC):
        assert only(form | {"timestamp": stamp}).timestamp.isoformat() == "2026-01-05T09:00:00"


@pytest.mark.parametrize("stamp", [True, None, -1, 10**19, "1e999", "2026-01-05", "2026-13-05T00:00:00Z", [1]])
def test_what_is_not_a_time_is_refused(stamp):
    readings, [rejection] = decoded(OWN | {"timestamp": stamp})
    assert not readings
    assert "timestamp" in rejection.reason


def test_a_line_without_a_stamp_is_from_when_it_was_received():
    assert only("power,meter=m load=1").timestamp == MIDNIGHT + dt.timedelta(seconds=7)


def test_escapes_and_quotes_hide_the_separators():
    line = r'my\ power\,x,id=ns\=3;s\=a,meter=서울\ 7\,a\=b\c note="load=9, \"x\" \\",load=-1.5e2,quality="a \"b\"" 5'
    reading = only(line)
    assert (reading.meter, reading.load, reading.quality) == ("서울 7,a=b\\c", -150, 'a "b"')


def test_settings_name_the_tag_and_the_fields():
    dialect = Dialect("_measurement", "kW", "outside", "q")
    reading = only(f"feeder,meter=no,q=bad load=1,KW=2,kW=3u,Outside=4 {SECONDS}", dialect)
    assert reading == Reading("feeder", MIDNIGHT, 3, 4, "bad")


GOOD_FLAGS = ["Good", "OK (0x0)", "The operation succeeded. StatusGood (0x0)", "Good_LocalOverride", 0, 0.0, "192", 216]
BAD_FLAGS = ["bad", "not good", "StatusBadUserAccessDenied (0x801F0000)", 0x40920000, -(2**31), 24, 64, 1, False]


@pytest.mark.parametrize("flag", [*GOOD_FLAGS, True, 0x960000, *BAD_FLAGS], ids=repr)
def test_quality_is_good_or_else_kept_as_text(flag):
    expected = str(flag) if repr(flag) in map(repr, BAD_FLAGS) else "good"
    line = f"power,meter=m load=1,Quality={json.dumps(flag)}"
    for message in (OWN | {"quality": flag}, METRIC | {"fields": {"load": 1, "Quality": flag}}, line):
        assert only(message).quality == expected
        assert only(msgspec.json.encode(only(message))).quality == expected


@pytest.mark.parametrize(
    ("flag", "is_good"),
    [
        ("The value has been overridden. StatusGoodLocalOverride (0x960000)", True),
        ("0x960600", True),
        ("0x600", True),
        ("0x40940600", False),
        ("0x618", False),
        ("1536", False),
    ],
)
def test_the_limit_bits_of_an_opc_ua_status_do_not_change_its_severity(flag, is_good):
    assert only(f'opcua,meter=m load=1,Quality="{flag}"').quality == ("good" if is_good else flag)


@pytest.mark.parametrize("stamp", ["", f",_timestamp={SECONDS}i"])
def test_a_bad_flag_without_a_value_is_a_flagged_reading(stamp):
    flag = "There has been a failure in the sensor. StatusBadSensorFailure (0x808C0000)"
    reading = only(f'opcua,meter=m Quality="{flag}"{stamp} {SECONDS}')
    assert (reading.meter, reading.timestamp, reading.quality) == ("m", MIDNIGHT, flag)


@pytest.mark.parametrize("fields", ['Quality="OK (0x0)"', 'Quality=""', 'volts=230,Quality="bad"', "_timestamp=5"])
def test_no_other_metric_does_without_a_load(fields):
    readings, [rejection] = decoded(f"opcua,meter=m {fields}")
    assert not readings
    assert "--load-field" in rejection.reason


@pytest.mark.parametrize("stamp", [f"{SECONDS}i", f"{SECONDS}000", '"2026-01-05T09:00:00+09:00"'])
def test_a_devices_own_stamp_goes_before_the_metrics_time(stamp):
    assert only(f"mqtt,meter=m load=1,_timestamp={stamp} {SECONDS + 3600}").timestamp == MIDNIGHT
    assert only(f"mqtt,meter=m load=1,timestamp={stamp} {SECONDS + 3600}").timestamp == MIDNIGHT.replace(hour=1)


def test_listed_good_flags_replace_the_usual_ones():
    dialect = Dialect(good_quality=frozenset({"1", "a"}))
    flags = [only(OWN | {"quality": flag}, dialect).quality for flag in (1, 1.0, "A", "good", 0, "ok")]
    assert flags == ["good"] * 4 + ["0", "ok"]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("power,meter=m load=NaN", "finite"),
        ("power,meter=m load=-inf", "finite"),
        ("power,meter=m load=true", "load"),
        ("power,meter=m load=1 noon", "timestamp"),
        ('power,meter=m load=1,_timestamp="noon"', "timestamp"),
        ("power,meter=m kw=1", "--load-field"),
        ("power,site=m load=1", "--meter-tag"),
        ('power,meter=m load=1,note="open', "line protocol"),
        ('{"meter": "m",', "not JSON"),
        ('{"metrics": 7}', "invalid batch"),
    ],
)
def test_a_bad_line_is_refused_alone_wherever_it_is(bad, cause):
    for good in (LINE, json.dumps(OWN)):
        readings, rejections = decoded(f"{bad}\n{good}\n{bad}\n{good}")
        assert readings == [READING] * 2
        assert [(cause in each.reason, each.payload) for each in rejections] == [(True, bad)] * 2


@pytest.mark.parametrize("load", [math.nan, math.inf, -math.inf])
def test_a_bare_non_number_costs_only_its_own_element(load):
    readings, [rejection] = decoded([OWN | {"load": load}, OWN | {"meter": "NaN", "temperature": math.nan}])
    assert readings == [Reading("NaN", MIDNIGHT, 41)]
    assert "finite" in rejection.reason


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (json.dumps({"metrics": [METRIC] * 2}, indent=2)[:-3], "not JSON"),
        (f"[\n{json.dumps(OWN)},\n{json.dumps(OWN)}", "not JSON"),
        (gzip.compress(LINE.encode())[:-9], "gzip"),
        (gzip.compress(b" " * (LARGEST_MESSAGE_BYTES + 1), 1), "send less"),
    ],
    ids=["batch", "array", "gzip", "large"],
)
def test_a_message_that_is_cut_short_or_too_large_is_refused_once(message, cause):
    readings, [rejection] = decoded(message)
    assert not readings
    assert cause in rejection.reason


def test_a_flood_of_bad_lines_is_counted_and_the_good_one_taken():
    readings, rejections = decoded("x\n" * (MOST_REJECTIONS + 5) + LINE)
    assert (readings, len(rejections)) == ([READING], MOST_REJECTIONS + 1)
    assert rejections[-1].reason.startswith("5 more")


@given(
    st.sampled_from([LINE, json.dumps([OWN, METRIC]), json.dumps({"metrics": [METRIC]})]),
    st.integers(0, 150),
    st.integers(0, 5),
    st.binary(max_size=3) | st.text('\\", =\n{}[]9e-i', max_size=4).map(str.encode),
)
def test_whatever_a_damaged_message_gives_can_be_forwarded_unchanged(text, at, cut, inserted):
    readings, rejections = decoded(text[:at].encode() + inserted + text[at + cut :].encode())
    assert decoded(msgspec.json.encode(readings)) == (readings, [])
    assert all(msgspec.json.encode(each) and each.reason for each in rejections)
