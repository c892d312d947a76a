"""Explanations and what-ifs, on a load whose parts are known."""

import numpy as np
import pytest
from msgspec.structs import replace

from stream_app.config.meter import SpecialDay
from stream_app.errors import InvalidInputError
from stream_app.evaluate.recorded_weather import issues_ahead
from stream_app.messages.outgoing import NextDay
from stream_app.meter.explanation import explain, what_if
from stream_app.meter.forecast import messages_of
from stream_app.meter.rolling import stale_forecasts
from stream_app.meter.station import Station
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import START, feed, hourly, kinds, new_meter, only, reopened
from tests.models import skies
from tests.models.driving import city

# It ends on Sunday 11 February, and the Monday is the fourth holiday.
HOURS = 41 * 24 + 10
ALL = HOURS + 120
SECONDS = START.timestamp() + 3600.0 * np.arange(ALL)
HOLIDAYS = [
    {"name": "feast", "date": START.date().replace(month=m, day=d)} for m, d in ((1, 15), (1, 22), (2, 5), (2, 12))
]
INPUTS = {
    "temperature": skies.temperature(ALL),
    "irradiance": skies.irradiance(ALL),
    "wind": skies.wind(ALL),
    # An array of the state has this name too.
    "peak": np.repeat(np.random.default_rng(0).integers(0, 2, ALL // 8 + 1), 8)[:ALL].astype(float),
}
TRUE = {
    "temperature": 2 * (15 - INPUTS["temperature"]),
    "solar": -0.06 * INPUTS["irradiance"],
    "wind": -40 * skies.turbine(INPUTS["wind"]),
    "peak": 20 * INPUTS["peak"],
    "holiday": -25.0 * np.isin(np.arange(ALL) // 24, [14, 21, 35, 42]),
}
READINGS = hourly(100 + city(ALL) + sum(TRUE.values()))


def station(**changed):
    return Station.of(issues_ahead("m", SECONDS, INPUTS | changed))


def learned(**settings):
    meter = new_meter(inputs="peak", special_days=tuple(SpecialDay(**each) for each in HOLIDAYS), **settings)
    feed(meter, READINGS[: HOURS - 1], station())
    before = reopened(meter)
    feed(meter, READINGS[HOURS - 1 : HOURS], station())
    return reopened(meter), before


@pytest.fixture(scope="module", params=["full", "light"])
def meters(request):
    return learned(profile=request.param)


def parts_of(meter, forecast=None, weather=NO_WEATHER):
    explanation = explain(meter, forecast or meter.latest, weather)
    return {name: np.array([hour[name] for hour in explanation.hours]) for name in ["forecast", *explanation.parts]}


def test_the_parts_add_up_and_each_follows_its_cause(meters):
    meter, state = meters[0], meters[0].parts()
    parts = parts_of(meter)
    assert list(parts) == ["forecast", "usual", "holiday", "temperature", "solar", "wind", "peak", "recent"]
    assert parts["forecast"].tolist() == [hour.forecast for hour in messages_of("m", meter.latest)[1].hours]
    assert sum(list(parts.values())[1:]) == pytest.approx(parts["forecast"], abs=1e-9)
    true = {name: values[HOURS:][: len(parts["usual"])] for name, values in TRUE.items()}
    for name in ("solar", "wind"):
        assert parts[name] == pytest.approx(true[name], abs=9)
    for name in ("temperature", "peak"):
        assert np.corrcoef(parts[name], true[name])[0, 1] > 0.7
    assert parts["holiday"][14:].mean() < parts["holiday"][:14].min() - 5
    assert meter.parts() == state


def test_a_what_if_is_the_forecast_that_such_a_weather_forecast_would_have_given(meters):
    meter, before = meters[0], reopened(meters[1])
    colder = INPUTS["temperature"] - 3 * (np.arange(ALL) >= HOURS)
    [expected] = only(NextDay, feed(before, READINGS[HOURS - 1 : HOURS], station(temperature=colder)))
    plain, asked = (messages_of("m", what_if(meter, meter.latest, NO_WEATHER, offset))[1] for offset in (0, -3))
    assert plain == messages_of("m", meter.latest)[1]
    misses = [abs(hour.forecast - other.forecast) for hour, other in zip(asked.hours, expected.hours, strict=True)]
    # The correction of the first hours is not made again.
    assert max(misses[:12]) < 0.1
    assert max(misses[12:]) < 0.01
    assert asked.tomorrow.peak == pytest.approx(expected.tomorrow.peak, abs=2)
    assert 0.4 < (asked.tomorrow.energy - plain.tomorrow.energy) / (24 * 6) < 1.3


def test_a_forecast_by_the_clock_is_explained_with_the_weather_of_its_time(meters):
    meter, later = meters[0], int(SECONDS[HOURS + 40])
    [(_, forecast)] = stale_forecasts(meter, later, station(), since=later)
    wind = parts_of(meter, forecast, station())["wind"]
    assert wind == pytest.approx(TRUE["wind"][HOURS + 40 :][: len(wind)], abs=10)


def test_a_forecast_that_history_has_overtaken_is_not_explained(meters):
    meter = reopened(meters[0])
    feed(meter, [replace(READINGS[HOURS], history=True)], station())
    with pytest.raises(InvalidInputError, match="has taken history since"):
        explain(meter, meter.latest, NO_WEATHER)


@pytest.mark.parametrize("model", ["blend", "naive"])
@pytest.mark.parametrize("hours", [1, 100])
def test_a_meter_without_weather_has_only_usual_and_recent_parts_and_says_that_it_cannot_tell_what_if(model, hours):
    meter = new_meter(model=model)
    feed(meter, READINGS[:hours])
    parts = parts_of(meter)
    assert parts["usual"] + parts["recent"] == pytest.approx(parts["forecast"])
    asked = what_if(meter, meter.latest, NO_WEATHER, 5)
    assert (asked.packed_rows, asked.warnings) == (meter.latest.packed_rows, ("no-weather",))


def test_a_meter_with_effects_goes_on_from_its_stored_state_exactly(meters):
    running, stored, weather = reopened(meters[0]), reopened(meters[0]), station()
    spare = new_meter(inputs="peak", profile=running.settings.profile)
    for reading in READINGS[HOURS : HOURS + 30]:
        assert feed(stored, [reading], weather) == feed(running, [reading], weather)
        stored, spare = type(stored).restore("m", stored.settings, stored.parts(), spare=spare), stored
    assert stored.parts() == running.parts()


@pytest.mark.parametrize("change", [{"location": "0,0"}, {"inputs": "price"}, {"inputs": None}])
def test_effects_are_learned_again_under_other_settings(change):
    meter = reopened(learned(profile="light")[0], **change)
    assert kinds(feed(meter, READINGS[HOURS : HOURS + 2], station())).count("relearned") == 1
    assert reopened(meter).relearning.reason is None


def test_a_meter_relearns_once_for_its_first_weather_forecast_and_then_does_as_if_it_had_always_had_one():
    air = INPUTS["temperature"]
    readings, weather = (
        hourly(city(600) - 3 * air[:600] + 50, temperatures=air),
        Station.of(issues_ahead("m", SECONDS, {"temperature": air})),
    )
    late, always = new_meter(model="regression"), new_meter(model="regression")
    feed(late, readings[:500])
    feed(always, readings[:500], weather)
    messages, expected = (feed(meter, readings[500:], weather) for meter in (late, always))
    assert kinds(messages) == ["relearned"]
    assert {day.warnings for day in only(NextDay, messages)} == {()}
    errors = [
        np.mean(
            [abs(day.hours[23].forecast - readings[524 + k].load) for k, day in enumerate(only(NextDay, each)[:70])]
        )
        for each in (messages, expected)
    ]
    assert errors[0] < 1.15 * errors[1]
