"""`Forecaster.save`, `load` and `adjust`."""

import datetime as dt
import warnings
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import loadstream
from loadstream import _learner

HOURS = pd.date_range("2026-01-05", periods=150, freq="h", tz="Asia/Seoul")
FRAME = pd.concat(
    pd.DataFrame(
        {
            "timestamp": HOURS,
            "meter": id,
            "load": size * (50 + HOURS.hour + np.sin(np.arange(150))),
            "temperature": HOURS.hour / 3,
        }
    )
    for id, size in (("a", 1), ("b", 2))
).sort_values("timestamp")


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=loadstream.LoadstreamWarning):
        yield


def saved_sample():
    forecaster = loadstream.Forecaster(
        profile="light",
        group="both=a,b",
        gate=dt.time(9),
        quantiles=(0.25, 0.75),
        special_days=[{"name": "Fair", "date": dt.date(2026, 1, 8)}],
    )
    forecaster.update(FRAME[:100])
    forecaster.update(FRAME[100:240])
    forecaster.adjust("a", "2026-01-11 12:00", pd.Timestamp("2026-01-11 18:00"), set=5, note="shutdown")
    return forecaster


def test_a_loaded_forecaster_goes_on_as_the_saved_one_without_learning_all_again(tmp_path, monkeypatch):
    original = saved_sample()
    original.save(tmp_path / "saved")
    learned, learn = [], _learner.learn
    monkeypatch.setattr(_learner, "learn", lambda meter, rows, *more: learned.extend(rows) or learn(meter, rows, *more))
    loaded = loadstream.Forecaster.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.forecast(), original.forecast())
    assert 0 < len(learned) < 240
    for each in (original, loaded):
        each.update(FRAME[240:])
        each.update(FRAME[:2].assign(load=60.0))
    for method in ("forecast", "tomorrow", "adjustments", "alerts"):
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(original, method)())


def test_the_stored_sample_opens():
    """It was written by `saved_sample().save`. Never write it again once its format is released."""
    loaded = loadstream.Forecaster.load(Path(__file__).parents[1] / "stored" / "forecaster-1")
    pd.testing.assert_frame_equal(loaded.forecast(), saved_sample().forecast(), rtol=0.05)


def test_one_without_rows_keeps_its_settings(tmp_path):
    loadstream.Forecaster(model="naive", timezone=ZoneInfo("Asia/Tokyo"), delay=dt.timedelta(0)).save(
        tmp_path / "saved"
    )
    loaded = loadstream.Forecaster.load(str(tmp_path / "saved"))
    loaded.update(FRAME)
    assert str(loaded.forecast().timestamp.dt.tz) == "Asia/Tokyo"


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda whole: whole[:-9], "damaged"),
        (lambda whole: whole[:40] + bytes([whole[40] ^ 1]) + whole[41:], "damaged"),
        (lambda whole: whole.replace(b" 1\n", b" 2\n", 1), "later release"),
        (lambda _: b"\x80\x04K\x01.", "not a file that"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, spoil, cause):
    loadstream.Forecaster().save(path := tmp_path / "saved")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(loadstream.InvalidInputError, match=cause):
        loadstream.Forecaster.load(path)


def test_an_adjustment_counts_the_same_whenever_it_is_declared_and_can_be_taken_back():
    early, late = (loadstream.Forecaster(profile="light") for _ in range(2))
    early.update(FRAME[:10])
    late.update(FRAME)
    before = late.forecast()
    ids = [each.adjust("b", dt.date(2026, 1, 10), scale=np.float64(1.5)) for each in (early, late)]
    early.update(FRAME[10:])
    pd.testing.assert_frame_equal(early.forecast(), late.forecast())
    assert late.adjustments()[["id", "meter", "scale"]].to_numpy().tolist() == [[ids[1], "b", 1.5]]
    parts = late.explain()
    np.testing.assert_allclose(parts.iloc[:, 3:].sum(axis=1), parts.forecast)
    late.take_back(ids[1])
    pd.testing.assert_frame_equal(late.forecast(), before)
    for mistake in (
        lambda: late.take_back(ids[1]),
        lambda: late.adjust(start="2026-01-10", add=1),
        lambda: late.adjust("a", add=1),
    ):
        with pytest.raises(loadstream.InvalidInputError):
            mistake()
