"""A Forecaster that is fed in pieces gives what all the rows give at once."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import loadstream
from loadstream import InvalidInputError, LoadstreamWarning, SettingsError, _learner
from tests.api.frames import BERLIN, SEOUL, loads, rows, unwarned, with_temperatures


def two_meters(column, first, second):
    one = loads(20).to_frame()
    both = pd.concat([one.assign(**{column: first}), (one * 2).assign(**{column: second})])
    return both.sort_index(kind="stable")


AUTUMN = loads(40, start="2025-10-25 23:00", freq="15min", tz=BERLIN).tz_localize(None)
CASES = {
    "hourly": (with_temperatures(60), {}),
    "quarter hours through the repeated hour": (AUTUMN, {"timezone": BERLIN}),
    "energy stamped at the end": (AUTUMN.rename("kWh"), {"timezone": BERLIN, "stamps": "end"}),
    "a register": (loads(40, freq="30min").cumsum(), {"quantity": "register"}),
    "held readings": (loads(60).iloc[::3], {"hold": "3h", "interval": "1h"}),
    "newest first": (loads(30)[::-1], {}),
    "corrections": (pd.concat([loads(52), loads(52).iloc[[50, 30, 2]] + 9]), {}),
    "meters": (two_meters("meter", 7, 8), {}),
    "meters in a column that only all rows give away": (two_meters("plant", "north", "south"), {}),
    "wide, and empty at first": (pd.DataFrame({"a": loads(30)[2:], "b": loads(30)[5:]}, loads(30).index), {}),
    "wide with many numbers for ids": (pd.DataFrame({id: loads(3) + id for id in range(101, 126)}), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_row_by_row(case):
    data, settings = CASES[case]
    forecaster = loadstream.Forecaster(profile="light", **settings)
    with unwarned():
        for row in range(len(data)):
            forecaster.update(data.iloc[row : row + 1])
            if row + 1 in (len(data) // 2 + 2, len(data)):
                expected = loadstream.forecast(data.iloc[: row + 1], profile="light", **settings)
                assert rows(forecaster.forecast()) == rows(expected)


def test_every_model_through_refits_late_rows_and_copies():
    frame = with_temperatures(420)
    forecaster, whole = loadstream.Forecaster(), loadstream.Forecaster()
    forecaster.update(frame[:300])
    forecaster = copy.deepcopy(forecaster)
    forecaster.update(frame[300:400].drop(frame.index[380]))
    forecaster = pickle.loads(pickle.dumps(forecaster))
    forecaster.update(frame.iloc[[380]])
    forecaster.update(frame[:0])
    forecaster.update(frame[400:])
    whole.update(frame)
    for result in ("forecast", "tomorrow", "weights"):
        assert rows(getattr(forecaster, result)()) == rows(getattr(whole, result)())
    assert whole.weights().next_hour.sum() == pytest.approx(1, abs=1e-3)


def test_a_new_row_costs_one_step_and_a_late_one_at_most_two_days(monkeypatch):
    data, steps, learn = loads(500), [], _learner.learn
    forecaster = loadstream.Forecaster(profile="light")
    forecaster.update(data[:499].drop(data.index[480]))
    monkeypatch.setattr(_learner, "learn", lambda *given: steps.extend(given[1]) or learn(*given))
    forecaster.update(data[499:])
    assert len(steps) == 1
    forecaster.update(data.iloc[[480]])
    assert 20 < len(steps) <= 48


def test_an_interrupted_update_is_finished_by_the_next_call(monkeypatch):
    data, learn = loads(100), _learner.learn

    def interrupted(meter, readings, *_):
        learn(meter, readings[:5])
        raise KeyboardInterrupt

    forecaster = loadstream.Forecaster(profile="light")
    forecaster.update(data[:50])
    with monkeypatch.context() as patch:
        patch.setattr(_learner, "learn", interrupted)
        with pytest.raises(KeyboardInterrupt):
            forecaster.update(data[50:])
    assert rows(forecaster.forecast()) == rows(loadstream.forecast(data, profile="light"))


@pytest.mark.parametrize(
    ("spoil", "error", "cause"),
    [
        (lambda piece: piece.astype(object).mask(piece.index == piece.index[2], "x"), InvalidInputError, "row 32: 'x'"),
        (lambda piece: piece.rename("north"), InvalidInputError, "'north', but the first piece had only"),
        (lambda piece: piece.tz_convert(BERLIN), SettingsError, f"not in {SEOUL}, as the first piece was"),
        (lambda piece: piece.tz_localize(None), SettingsError, f"not in {SEOUL}, as the first piece was"),
        (lambda piece: piece[:1].shift(400, "D"), InvalidInputError, "ten months or more from the rest"),
    ],
)
def test_a_refused_piece_changes_nothing(spoil, error, cause):
    data, forecaster = loads(40), loadstream.Forecaster(profile="light")
    forecaster.update(data[:30])
    with pytest.raises(error, match=cause):
        forecaster.update(spoil(data[30:]))
    forecaster.update(data[30:])
    assert rows(forecaster.forecast()) == rows(loadstream.forecast(data, profile="light"))


def test_a_piece_may_lack_a_column_and_later_changes_to_it_do_not_count():
    frame, forecaster = with_temperatures(60), loadstream.Forecaster(profile="light")
    first = frame[:50].copy()
    forecaster.update(first)
    first.iloc[:, 0] = 0.0
    forecaster.update(frame.load[50:])
    frame.loc[frame.index[50:], "temperature"] = np.nan
    assert rows(forecaster.forecast()) == rows(loadstream.forecast(frame, profile="light"))


def test_an_alert_is_warned_of_once_and_kept():
    data, forecaster = loads(100).mask(np.arange(100) == 70, 1e6), loadstream.Forecaster(profile="light")
    forecaster.update(data[:70])
    assert forecaster.alerts().empty
    with pytest.warns(LoadstreamWarning, match="spike"):
        forecaster.update(data[70:80])
    forecaster.update(data[80:])
    assert rows(forecaster.alerts()[["timestamp", "kind"]]) == [{"timestamp": data.index[70], "kind": "spike"}]


def test_an_hour_under_way_is_not_warned_of_until_it_is_left_behind():
    data, forecaster = loads(16, freq="15min"), loadstream.Forecaster(model="naive", interval="15m", quantity="power")
    forecaster.update(data[:9])
    with pytest.warns(LoadstreamWarning, match="too few readings: 1"):
        forecaster.update(data[12:])


def test_details_are_a_copy_of_what_was_learned():
    forecaster = loadstream.Forecaster()
    forecaster.update(loads(400))
    details = forecaster.details()["load"]
    assert details["takagi-sugeno"]["tomorrow"]["peak"] == pytest.approx(loads(456)[-24:].max(), rel=0.1)
    arrays = [value for value in details["dshw"]["state"].values() if isinstance(value, np.ndarray) and value.any()]
    assert arrays
    for array in arrays:
        array[:] = 0
    forecaster.update(loads(410)[400:])
    assert rows(forecaster.forecast()) == rows(loadstream.forecast(pd.concat([loads(400), loads(410)[400:]])))
