"""Irradiance, wind, humidity and a user's own inputs on the wire."""

import datetime as dt
import json

import jsonschema
import msgspec
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.messages.decoding import decode_readings
from stream_app.messages.dialect import Dialect
from stream_app.messages.inputs import UNREADABLE
from stream_app.messages.readings import Reading
from stream_app.messages.schemas import json_schema
from stream_app.messages.weather import WeatherHour, WeatherIssue, decode_weather
from stream_app.worker.records import PIECE_BYTES, weather_messages

STAMP = "2026-01-05T00:00:00Z"
MOMENT = dt.datetime.fromisoformat(STAMP)
PLAIN = {"meter": "m", "timestamp": STAMP, "load": 41.2}
INPUTS = {"irradiance": 410, "wind": 3.5, "humidity": 60, "price": -3.2}
DIALECT = Dialect(own_inputs=("price",))
# Each takes another way through the decoder.
FORMS = {
    "plain": lambda fields: PLAIN | fields,
    "nested": lambda fields: PLAIN | {"inputs": fields},
    "epoch": lambda fields: PLAIN | {"timestamp": MOMENT.timestamp()} | fields,
    "telegraf": lambda fields: {"tags": {"meter": "m"}, "fields": {"load": 41.2} | fields, "timestamp": STAMP},
}


def inputs_of(message, dialect=DIALECT):
    """Those of a message's one reading, which must keep its load and come through a forward as it is."""
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    [reading], rejections = decode_readings(payload, 0, dialect)
    assert (reading, rejections) == (Reading("m", MOMENT, 41.2, inputs=reading.inputs), [])
    assert decode_readings(msgspec.json.encode([reading]), 0, dialect) == ([reading], [])
    return reading.inputs


def weather(*hours, own_inputs=("price",)):
    issue = {"station": "s", "issued_at": STAMP, "hours": [{"timestamp": STAMP} | hour for hour in hours]}
    return decode_weather(json.dumps(issue).encode(), own_inputs)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
class TestEachForm:
    def test_a_reading_carries_the_weather_and_the_inputs_that_the_settings_name(self, form):
        assert inputs_of(form(INPUTS | {"volts": 230})) == INPUTS
        assert inputs_of(form({"price": 3}), Dialect()) is None

    def test_a_value_may_be_quoted_absent_or_a_switch(self, form):
        sent = {"irradiance": "410", "wind": None, "humidity": "", "price": True}
        assert inputs_of(form(sent)) == {"irradiance": 410, "price": 1}

    def test_a_bad_value_is_marked_and_never_costs_the_load(self, form):
        for bad in ("ERR", float("nan"), float("inf"), 1e300, 10**400, [1], {"a": 1}):
            assert inputs_of(form({"wind": bad, "price": bad})) == {"wind": UNREADABLE, "price": UNREADABLE}
        assert inputs_of(json.dumps(form({"wind": 777})).replace("777", "1e999").encode()) == {"wind": UNREADABLE}

    def test_nothing_is_kept_of_other_keys_however_many_or_long(self, form):
        assert inputs_of(form({f"{'k' * 500}{n}": n for n in range(2000)} | {"price": 1})) == {"price": 1}


@pytest.mark.parametrize("value", ["text", 7, [1, 2], None, {"a": "b"}, {"temperature": 3}])
def test_a_key_named_inputs_that_means_something_else_is_ignored(value):
    assert inputs_of(PLAIN | {"inputs": value}) is None
    [issue], _ = weather({"temperature": 4, "inputs": value})
    assert issue.hours[0].values() == {"temperature": 4}


def test_a_line_has_inputs_in_its_fields_but_not_in_tags_or_in_a_field_that_is_the_load():
    line = b"power,meter=m,humidity=cellar load=41.2,Irradiance=410i,price=-3.2,wind=3.5 1767571200"
    assert inputs_of(line) == {"irradiance": 410, "price": -3.2, "wind": 3.5}
    assert inputs_of(b"power,meter=m wind=41.2,volts=230 1767571200", Dialect(load_field="Wind")) is None


def test_weather_rows_have_any_inputs_and_come_through_their_encoding():
    [issue], rejections = weather(INPUTS | {"pressure": 1013, "sky": "clear"}, {"price": 2}, {})
    assert ([hour.values() for hour in issue.hours], rejections) == ([INPUTS, {"price": 2}, {}], [])
    assert decode_weather(msgspec.json.encode(issue), ("price",)) == ([issue], [])


def test_a_bad_irradiance_or_own_input_does_not_cost_the_temperature_beside_it():
    [issue], _ = weather({"temperature": 4, "irradiance": 2.5e6, "price": "n/a"})
    assert issue.hours[0].values() == {"temperature": 4, "irradiance": 2.5e6, "price": UNREADABLE}


def test_an_issue_without_any_known_input_is_rejected_with_the_cure():
    issues, [rejection] = weather({"temp": 4, "price": 2}, own_inputs=())
    assert issues == []
    assert "temperature, wind" in rejection.reason
    assert "setting `inputs`" in rejection.reason


def test_wide_rows_are_sent_in_records_that_kafka_takes():
    names = tuple(f"{'n' * 60}{number}" for number in range(8))
    hours = [WeatherHour.of(MOMENT + dt.timedelta(hours=n), dict.fromkeys(names, n / 7)) for n in range(3000)]
    records = [record.value for record in weather_messages([WeatherIssue("s", MOMENT, hours)])]
    assert max(map(len, records)) <= PIECE_BYTES
    assert [hour for record in records for hour in decode_weather(record, names)[0][0].hours] == hours


def test_the_names_are_those_of_every_meter():
    overrides = {"plant-*": {"inputs": ["shifts", "wind"]}, "home": {"unit": "kW"}}
    assert Settings(meter=MeterSettings(inputs="price"), overrides=overrides).own_inputs == ("price", "shifts")
    assert Settings().own_inputs == ()


def test_the_schemas_describe_inputs_as_keys_of_their_own():
    jsonschema.validate(PLAIN | INPUTS | {"note": "ignored"}, json_schema("readings"))
    issue = {"station": "s", "issued_at": STAMP, "hours": [{"timestamp": STAMP} | INPUTS]}
    jsonschema.validate(issue, json_schema("weather"))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(PLAIN | {"irradiance": "bright"}, json_schema("readings"))
