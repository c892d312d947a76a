"""Intervals, later days and further quantiles from `forecast`, as a command and in Python."""

import io
import json

import pandas as pd
import pytest

import loadstream
from loadstream import InvalidInputError, SettingsError
from tests.api.frames import command, rows, unwarned
from tests.evaluate.quarters import ZONE, quarters

SETTINGS = {"profile": "light", "timezone": ZONE, "resolution": "15m", "days": 3, "quantiles": "0.01,0.975"}
SETTINGS["quantity"] = "power"
FLAGS = [f"--{name}={value}" for name, value in SETTINGS.items()]
RELEASED = ["timestamp", "meter", "forecast", "p05", "p10", "p90", "p95", "status", "mean", "warnings"]
# Its last reading is that of 10:15 on the day before the clocks go back.
UNDER_WAY = quarters("2024-10-22", 4, more=42)[["load"]]


def read_csv(text):
    frame = pd.read_csv(io.StringIO(text), converters={"warnings": str}, float_precision="round_trip")
    return frame.assign(timestamp=pd.to_datetime(frame.timestamp, utc=True))


def test_the_rows_go_from_the_last_interval_to_the_end_of_the_last_day(capsys, tmp_path):
    coming = loadstream.forecast(UNDER_WAY, capacity=500, **SETTINGS)
    assert list(coming) == [*RELEASED, "p01", "p97.5", "over_capacity", "minutes"]
    intervals = pd.date_range("2024-10-26 10:30", "2024-10-27 23:45", freq="15min", tz=ZONE)
    hours = pd.date_range("2024-10-28", "2024-10-29 23:00", freq="h", tz=ZONE)
    assert list(coming.timestamp) == [*intervals, *hours]
    assert list(coming.minutes) == [15] * len(intervals) + [60] * len(hours)
    run = command(capsys, tmp_path, "forecast", UNDER_WAY, *FLAGS, "--capacity=500")
    assert rows(read_csv(run.out)) == rows(coming)
    assert [line.split()[2] for line in run.err.splitlines()[-3:]] == ["2024-10-27,", "2024-10-28,", "2024-10-29,"]


def test_json_has_every_message_and_the_methods_agree_with_them(capsys, tmp_path):
    printed = command(capsys, tmp_path, "forecast", UNDER_WAY, *FLAGS, "--json").out.splitlines()
    messages = {message["id"].split("/")[1]: message for message in map(json.loads, printed)}
    issued = {kind: message["issued_at"][11:16] for kind, message in messages.items()}
    assert issued == {"next-hour": "08:00", "next-day": "08:00", "next-interval": "08:30", "extended": "08:00"}
    forecaster = loadstream.Forecaster(**SETTINGS)
    forecaster.update(UNDER_WAY)
    assert list(forecaster.next_interval()["p97.5"]) == [row["p97.5"] for row in messages["next-interval"]["intervals"]]
    assert rows(forecaster.forecast()[:16]) == rows(forecaster.next_interval())
    assert list(forecaster.days().energy) == [day["energy"] for day in messages["extended"]["days"]]
    assert list(forecaster.days()) == list(forecaster.tomorrow())


@pytest.mark.parametrize("delay", ["0s", "20m"])
def test_the_next_interval_is_that_of_a_backtest_also_after_a_gap(delay):
    frame = UNDER_WAY.drop(UNDER_WAY.index[-14:-2])
    with unwarned():
        first = loadstream.forecast(frame[:-1], delay=delay, **SETTINGS).iloc[0]
        longer = pd.concat([frame, quarters("2024-10-26 10:30", 1)[["load"]]])
        scored = loadstream.backtest(longer, start="2024-10-26", delay=delay, **SETTINGS).forecasts
    scored = scored[scored["product"] == "next-interval"].set_index("timestamp").forecast
    if delay == "0s":
        assert (first.timestamp, first.forecast) == (frame.index[-1], scored[frame.index[-1]])
    else:
        assert first.timestamp == frame.index[-1] + pd.Timedelta(minutes=15)
        assert first.forecast == pytest.approx(scored[first.timestamp], rel=0.05)


def test_explained_intervals_add_up_and_later_days_have_no_parts(capsys, tmp_path):
    frame = read_csv(command(capsys, tmp_path, "forecast", UNDER_WAY, *FLAGS, "--explain").out)
    parts, is_interval = frame.loc[:, "usual":"recent"], frame.minutes == 15
    assert list(parts.sum(axis=1)[is_interval]) == pytest.approx(list(frame.forecast[is_interval]), abs=1e-9)
    assert parts[~is_interval].isna().all(axis=None)


@pytest.mark.parametrize("has_weather", [False, True])
def test_pieces_that_end_within_an_hour_or_correct_an_interval_give_the_same(has_weather):
    frame = quarters("2024-10-20", 9)
    coming = {"weather_forecast": frame.temperature[-300:]} if has_weather else {}
    frame = frame[:590].drop(frame.index[[577, 578, 579]])
    # Two intervals change places, so their hour's load stays the same.
    swapped = frame.iloc[[568, 569]].assign(load=frame.load.iloc[[569, 568]].to_numpy())
    pieces = [frame[:1], frame[1:571], *(frame[row : row + 1] for row in range(571, len(frame))), swapped]
    forecaster = loadstream.Forecaster(**SETTINGS)
    with unwarned():
        for count, piece in enumerate(pieces, 1):
            forecaster.update(piece)
            if count > 1 and (len(pieces) - count) % 3 == 0:
                expected = loadstream.forecast(pd.concat(pieces[:count]), **coming, **SETTINGS)
                assert rows(forecaster.forecast(**coming)) == rows(expected)


@pytest.mark.parametrize("in_last_rows", [False, True])
def test_the_coming_weather_reaches_the_fourteenth_day(in_last_rows):
    frame = quarters("2024-08-01", 65).resample("h").mean()
    past, settings = frame[: 50 * 24 + 10], SETTINGS | {"resolution": "1h", "days": 14}

    def last_day(temperatures):
        if in_last_rows:
            return loadstream.forecast(frame.assign(load=past.load, temperature=temperatures), **settings)[-24:]
        return loadstream.forecast(past, weather_forecast=temperatures[len(past) :], **settings)[-24:]

    usual, cold = last_day(frame.temperature), last_day(frame.temperature.mask(frame.index >= "2024-10-04", 0.0))
    assert usual.timestamp.iloc[-1] == frame.index[-1]
    assert not usual.forecast.equals(cold.forecast)


def test_what_the_settings_or_the_rate_do_not_allow_is_an_error():
    with pytest.raises(SettingsError, match="needs a resolution"):
        loadstream.Forecaster().next_interval()
    for function in (loadstream.forecast, loadstream.backtest):
        with pytest.raises(InvalidInputError, match=r'read every 30m.*give resolution="30m"'), unwarned():
            function(UNDER_WAY[::2], **SETTINGS)


def test_convert_and_read_keep_the_intervals(capsys, tmp_path):
    frame = quarters("2024-10-26", 2, more=1).assign(temperature=5.0)
    frame = frame.drop(frame.index[[9, 10, 11, 50]])
    converted = read_csv(command(capsys, tmp_path, "convert", frame, f"--timezone={ZONE}", "--resolution=15m").out)
    assert converted.set_index("timestamp").load.to_dict() == frame.load.tz_convert("UTC").to_dict()
    with unwarned():
        read = loadstream.read(tmp_path / "in.csv", timezone=ZONE, resolution="15m")
    pd.testing.assert_frame_equal(read.drop(columns="timestamp"), converted.drop(columns="timestamp"))
