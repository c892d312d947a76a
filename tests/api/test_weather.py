"""What a meter knows of the weather in `backtest` and `forecast`, from a frame's columns and from the fetcher."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import loadstream
from loadstream import InvalidInputError, LoadstreamError, LoadstreamWarning, _learner
from stream_app.fetching import CREDIT, offline
from stream_app.meter.meter import Meter
from tests.api.frames import SEOUL, command, loads, parsed, rows, unwarned, with_temperatures
from tests.cli.invoking import invoke
from tests.evaluate.test_report import content_of
from tests.fetching import server
from tests.fetching.conftest import provider  # noqa: F401

KALMAN = {"model": "kalman"}
PLACE = (37.5, 127.0)


@pytest.fixture
def source(provider, monkeypatch):  # noqa: F811
    """The local server, with the keywords that lead to it."""
    monkeypatch.setattr(offline, "PAUSES_SECONDS", ())
    provider.keywords = {"location": PLACE, "weather_source": "open-meteo", "weather_url": provider.url}
    provider.flags = "--location", "37.5,127", "--weather-source", "open-meteo", "--weather-url", provider.url
    return provider


@contextlib.contextmanager
def known_inputs():
    """By the start of each hour that a meter closes: for each input, what it took as observed and what it expects."""
    known, close_hour = {}, Meter.close_hour

    def watched(meter, start, *given, **more):
        findings = close_hour(meter, start, *given, **more)
        observed = meter.history[start].inputs
        known[start] = {name: (observed.get(name), own.expected.copy()) for name, own in meter.timeline.inputs.items()}
        return findings

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Meter, "close_hour", watched)
        yield known


def at(frame, row):
    return int(frame.index[row].timestamp())


def windy(count):
    """The wind tells its row's number, and its forecast is a half more."""
    return loads(count).to_frame().assign(wind=np.arange(count) / 4, wind_forecast=np.arange(count) / 4 + 0.5)


@pytest.mark.parametrize(("weather", "column"), [("actual", "wind"), ("forecast", "wind_forecast"), ("past", None)])
def test_a_backtest_expects_the_chosen_column_and_keeps_what_was_observed(weather, column):
    frame = windy(110)
    frame.loc[frame.index[55], "wind_forecast"] = frame.loc[frame.index[60], "load"] = np.nan
    with known_inputs() as known, unwarned():
        loadstream.backtest(frame, weather=weather, model="naive")
    observed, expected = known[at(frame, 50)]["wind"]
    assert observed == 12.5
    np.testing.assert_array_equal(expected[:48], frame[column][51:99] if column else np.nan)


def test_no_forecast_depends_on_later_observations():
    frame = with_temperatures(400).assign(temperature_forecast=lambda each: each.temperature + 1)
    changed = frame.copy()
    changed.loc[frame.index[370] :, ["load", "temperature"]] *= 1.05
    with unwarned():
        one, other = (loadstream.backtest(each, weather="forecast", **KALMAN).forecasts for each in (frame, changed))
    is_before = one.issued_at <= frame.index[370]
    assert one.forecast[is_before].equals(other.forecast[is_before])
    assert not one.forecast.equals(other.forecast)


def test_a_backtest_says_what_it_used_and_refuses_forecasts_that_are_not_there(capsys, tmp_path):
    frame, flags = windy(100).assign(price=3), ("--model", "naive", "--inputs", "price", "--weather", "forecast")
    run = command(capsys, tmp_path, "backtest", frame, *flags, "--report", tmp_path / "report.html")
    note = "forecasts of wind are used, and the record of wind and price once it is past"
    assert f"Weather: {note}." in run.out
    assert content_of((tmp_path / "report.html").read_text())["weather"] == note
    assert loadstream.backtest(frame, weather="forecast", inputs=["price"], model="naive").weather == note
    with pytest.raises(InvalidInputError, match="no weather forecasts to score with; add a column such as"):
        loadstream.backtest(with_temperatures(100), weather="forecast")


def test_last_rows_without_a_load_are_the_coming_weather(capsys, tmp_path):
    frame = with_temperatures(432)
    past, open_ended = frame[:384], frame.assign(load=frame.load[:384])
    expected = loadstream.forecast(past, weather_forecast=frame.temperature[384:], **KALMAN)
    assert rows(loadstream.forecast(open_ended, **KALMAN)) == rows(expected)
    run = command(capsys, tmp_path, "forecast", open_ended, "--timezone", SEOUL, "--model", "kalman")
    assert rows(parsed(run.out, "timestamp")) == rows(expected)
    errors = [
        np.abs(each.forecast.to_numpy() - frame.load[384:]).mean()
        for each in (expected, loadstream.forecast(past, **KALMAN))
    ]
    assert errors[0] < errors[1]


def test_a_given_forecast_wins_over_the_last_rows_for_its_span_and_the_history_has_its_own():
    frame = windy(108).assign(load=lambda each: each.load[:60])
    given = pd.Series([1.0, 4.0], frame.index[[62, 65]], name="wind")
    with known_inputs() as known:
        loadstream.forecast(frame, weather_forecast=given, model="naive")
    assert known[at(frame, 59)]["wind"][1][:7].tolist() == [15, 15.25, 1, 2, 3, 4, 16.5]
    np.testing.assert_array_equal(known[at(frame, 57)]["wind"][1][:3], [15, 15.25, np.nan])


def test_an_own_input_without_coming_values_is_warned_of():
    with pytest.warns(LoadstreamWarning, match="'load' has no price for the coming hours.*weather_forecast="):
        loadstream.forecast(loads(60).to_frame().assign(price=3), inputs="price", model="naive")


def test_pieces_with_coming_rows_give_what_all_rows_give_for_a_few_days_steps_each(monkeypatch):
    frame = with_temperatures(460).assign(wind=np.arange(460) % 9)
    forecaster, steps, learn = loadstream.Forecaster(**KALMAN), [], _learner.learn
    forecaster.update(frame[:400].assign(load=frame.load[:360]))
    monkeypatch.setattr(_learner, "learn", lambda *given: steps.append(len(given[1])) or learn(*given))
    with unwarned():
        for end in (361, 385, 412):
            forecaster.update(frame[360 : end + 48].assign(load=frame.load[:end]))
        assert sum(steps) < 3 * 110
        late = frame.iloc[[395]].assign(temperature=20.0)
        forecaster.update(late)
        whole = pd.concat([frame.assign(load=frame.load[:412]), late])
        assert rows(forecaster.forecast()) == rows(loadstream.forecast(whole, **KALMAN))


def test_pieces_agree_on_what_only_all_rows_tell_of_a_column():
    frame = loads(40).to_frame().assign(humidity=[1.0] * 5 + [50.0] * 35, wind=[5.0] * 5 + [900.0] * 35)
    forecaster = loadstream.Forecaster(model="naive")
    with unwarned(), known_inputs() as known:
        forecaster.update(frame[:5])
        assert {name: each[0] for name, each in known[at(frame, 0)].items()} == {"humidity": 100, "wind": 5}
        forecaster.update(frame[5:])
    assert {name: each[0] for name, each in known[at(frame, 0)].items()} == {"humidity": 1}


def true_temperature(frame):
    starts = np.array([at(frame, row) for row in range(len(frame))])
    return (server.temperature(*PLACE, starts) + server.temperature(*PLACE, starts + 3600)) / 2


def test_loads_alone_give_a_forecast_that_follows_the_weather(source, capsys, tmp_path):
    true = loads(648) + 4 * true_temperature(loads(648))
    flags = "--timezone", SEOUL, "--model", "kalman"
    run = command(capsys, tmp_path, "forecast", true[:600], *flags, *source.flags)
    asked = len(source.requests)
    with unwarned():
        result = loadstream.forecast(true[:600], **KALMAN, **source.keywords)
        without = loadstream.forecast(true[:600], **KALMAN)
    assert rows(result) == rows(parsed(run.out, "timestamp"))
    errors = [np.abs(each.forecast.to_numpy() - true[600:]).mean() for each in (result, without)]
    assert errors[0] < errors[1] / 2
    assert CREDIT in run.err
    assert (result.attrs, without.attrs, set(result.warnings)) == ({"credit": CREDIT}, {}, {""})
    assert len(source.requests) == asked


def test_own_values_win_and_the_fetched_forecast_is_matched_to_them(source):
    frame = loads(124).to_frame()
    true = true_temperature(frame)
    own = frame[:100].assign(temperature=np.where(np.arange(100) == 30, np.nan, true[:100] + 3))
    with known_inputs() as known:
        given = pd.Series(2.0, frame.index[100:], name="wind")
        loadstream.forecast(own, weather_forecast=given, model="naive", **source.keywords)
    observed = [known[at(frame, row)]["temperature"][0] for row in (29, 30)]
    assert observed == pytest.approx([true[29] + 3, true[30]], abs=0.02)
    last = known[at(frame, 99)]
    assert last["temperature"][1][:24] == pytest.approx(true[100:] + 3, abs=0.02)
    assert (last["wind"][1][:25] == 2).tolist() == [True] * 24 + [False]


def test_an_hour_that_starts_at_half_past_has_half_of_each_fetched_hour(source):
    frame = loads(60, tz="Asia/Kolkata")
    with known_inputs() as known:
        loadstream.forecast(frame, model="naive", **source.keywords)
    starts = np.array([at(frame, row) for row in range(60)])
    halves = (server.irradiance(*PLACE, starts - 1800) + server.irradiance(*PLACE, starts + 1800)) / 2
    assert [known[start]["irradiance"][0] for start in starts] == pytest.approx(halves, abs=0.02)


def test_a_backtest_on_archived_forecasts_has_their_errors(source):
    frame = loads(110)
    with known_inputs() as known:
        result = loadstream.backtest(frame, weather="forecast", model="naive", **source.keywords)
    observed, expected = known[at(frame, 50)]["temperature"]
    errors = expected[:48] - true_temperature(frame)[51:99]
    assert observed == pytest.approx(true_temperature(frame)[50], abs=0.02)
    assert errors[[0, 30]] == pytest.approx([server.ERROR_PER_DAY, 2 * server.ERROR_PER_DAY], abs=0.02)
    assert result.weather.endswith(CREDIT)
    assert 'give weather="forecast"' in loadstream.backtest(frame, model="naive", **source.keywords).weather


def test_in_an_outage_a_forecast_goes_on_and_says_so_and_a_fleet_asks_once(source, capsys, tmp_path):
    source.fault = (503, "Overloaded")
    frame = pd.DataFrame({"a": loads(60), "b": loads(59)})
    run = command(capsys, tmp_path, "forecast", frame, "--model", "naive", *source.flags)
    assert "no weather could be fetched for 'a' and 1 more" in run.err
    assert "Overloaded" in run.err
    assert CREDIT not in run.err
    assert set(parsed(run.out).warnings) == {"no-weather"}
    asked = len(source.requests)
    command(capsys, tmp_path, "forecast", frame.a, "--model", "naive", *source.flags)
    assert len(source.requests) == 2 * asked


def test_in_an_outage_a_backtest_stops_unless_it_has_weather_of_its_own(source):
    source.fault = (503, "Overloaded")
    with pytest.raises(LoadstreamError, match=r"no weather could be fetched for 'load'.*Overloaded"):
        loadstream.backtest(loads(100), model="naive", **source.keywords)
    with pytest.warns(LoadstreamWarning, match="Overloaded.*Only the file's own weather is used"):
        assert CREDIT not in loadstream.backtest(with_temperatures(100), model="naive", **source.keywords).weather


def test_nothing_is_fetched_unless_it_is_asked_for_and_used(source, capsys, tmp_path):
    loadstream.backtest(loads(100), weather="none", model="naive", **source.keywords)
    loadstream.forecast(loads(60), model="naive", location="37.5,127", weather_url=source.url)
    loadstream.Forecaster(model="naive", **source.keywords).update(loads(60))
    loads(60).to_csv(tmp_path / "in.csv")
    run = invoke(capsys, "forecast", tmp_path / "in.csv", *source.flags[2:])
    assert (run.code != 0, source.requests) == (True, [])
    assert "--location" in run.err
