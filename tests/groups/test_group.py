"""When a total is issued, what is in it, and how wide its bands are."""

import datetime as dt
import math
import random

import numpy as np
import pytest

from stream_app.config.settings import load_settings
from stream_app.errors import SettingsError, StateError
from stream_app.groups.contributions import Gone
from stream_app.groups.storage import changed_parts, restore_group
from tests.groups.members import Desk, at, forecast, load, summary
from tests.worker.series import stamp


def test_a_total_is_issued_as_soon_as_all_are_in_and_a_repeat_changes_nothing():
    desk = Desk("a", "b")
    assert desk.tell(forecast("a", 1, 10)) == []
    [day] = desk.tell(forecast("b", 1, 32))
    assert (day["id"], day["status"], day["unit"], day["warnings"]) == (f"total/next-day/{stamp(1)}", "ok", "kW", [])
    assert summary([day]) == [(42, 2, 0)]
    assert day["tomorrow"]["energy_p05"] < day["tomorrow"]["energy"] == 24 * 42 < day["tomorrow"]["energy_p95"]
    assert desk.tell(forecast("a", 1, 10), forecast("a", 1, 99, status="stale"), wait=60) == []
    assert summary(desk.tell(forecast("a", 1, 11))) == [(43, 2, 0)]


def test_a_live_total_waits_out_the_grace_and_is_put_right_when_the_late_member_comes():
    desk = Desk("a", "b", grace="5m")
    desk.now = at(1) + 5
    desk.tell(forecast("a", 1, 10), forecast("b", 1, np.arange(48.0)))
    desk.now = at(2) + 5
    assert desk.tell(forecast("a", 2, 10), wait=290) == []
    assert list(desk.group.issue(at(2) + 400, heard_until=at(2))) == [], "readings are still under way"
    [day] = desk.tell(wait=10)
    assert (summary([day]), day["hours"][5]["mean"]) == ([(11, 2, 1)], 16)
    assert (desk.kinds(), "'b'" in desk.alerts[0].message) == (["late-member"], True)
    [again] = desk.tell(forecast("b", 2, 20))
    assert (again["id"], summary([again])) == (day["id"], [(30, 2, 0)])


def test_the_order_of_arrival_does_not_change_the_last_word_on_any_hour():
    desk, news = Desk("m-*"), [[forecast(f"m-{n}", hour, 10**n * hour) for hour in range(1, 9)] for n in range(3)]
    order = random.Random(3)
    while news := [own for own in news if own]:
        desk.tell(order.choice(news).pop(0), wait=order.choice([0, 0, 3]))
    desk.tell(wait=30)
    last = {day["issued_at"]: day for day in desk.days}
    assert summary(last[stamp(hour)] for hour in range(1, 9)) == [(111 * hour, 3, 0) for hour in range(1, 9)]


def test_a_glob_waits_for_a_lull_and_knows_members_from_their_history():
    desk = Desk("m-*")
    assert desk.tell(forecast("m-1", 1), forecast("m-2", 0, is_published=False), forecast("other", 1), wait=1) == []
    assert summary(desk.tell(wait=3)) == [(200, 2, 1)]


def test_a_silent_member_is_carried_until_its_own_forecasts_would_stop_and_its_leaving_is_told():
    desk = Desk("a", "b")
    desk.tell(forecast("a", 0, 10), forecast("b", 0, np.arange(48.0) % 24))
    for hour in (24 * 3 + 5, 24 * 7, 24 * 7 + 1):
        desk.tell(forecast("a", hour, 10), wait=3)
    assert summary(desk.days[1:]) == [(15, 2, 1), (10, 2, 1), (10, 1, 0)]
    assert desk.kinds() == ["late-member", "member-left"]
    desk.tell(forecast("a", 200, 10), forecast("b", 200, 5))
    desk.tell(Gone("b"), forecast("a", 201, 10))
    assert (summary(desk.days[-2:]), desk.kinds()[2:]) == ([(15, 2, 0), (10, 1, 0)], ["member-joined", "member-left"])


def test_a_member_without_any_forecast_is_a_warning_and_is_waited_for_once():
    desk = Desk("a", "typo")
    [day] = desk.tell(forecast("a", 1), wait=3)
    assert (day["warnings"], day["members"], desk.kinds()) == (["missing-member"], 1, ["missing-member"])
    assert desk.tell(forecast("a", 2))[0]["warnings"] == ["missing-member"]


def test_dates_count_by_the_hour_that_is_forecast():
    desk = Desk("*", {"meter": "old", "until": dt.date(2024, 1, 1)}, {"meter": "new", "from": dt.date(2024, 1, 2)})
    [day] = desk.tell(forecast("a", 10, 1), forecast("old", 10, 20), forecast("new", 10, 300), wait=3)
    assert [row["mean"] for row in day["hours"]] == [21] * 14 + [301] * 24
    assert (day["members"], desk.hours[0]["members"]) == (3, 2)
    loads = [load(meter, hour, value) for meter, value in (("a", 1), ("old", 20), ("new", 300)) for hour in (23, 24)]
    assert summary(desk.tell(*loads, forecast("a", 25, 1), forecast("new", 25, 300))) == [(301, 2, 0)]
    assert (desk.loads, desk.kinds()) == ({23: 21, 24: 301}, ["member-joined", "member-left"])


def test_members_in_other_zones_are_added_by_the_instant():
    desk = Desk("a", "b", timezone="Asia/Seoul")
    [day] = desk.tell(forecast("a", 1, np.arange(48.0), timezone="America/New_York"), forecast("b", 1, 0))
    assert [row["mean"] for row in day["hours"]] == list(range(38))


@pytest.mark.parametrize(
    ("odd", "cause"),
    [(forecast("b", 1, unit="MW"), "mixed units"), (forecast("b", 0.5, timezone="Asia/Kolkata"), "whole hours")],
)
def test_members_that_cannot_be_added_give_an_alert_and_no_total(odd, cause):
    desk, odd.issued_at = Desk("a", "b"), int(odd.issued_at)
    desk.tell(forecast("a", 1), odd, wait=3)
    assert (desk.days, desk.kinds(), cause in desk.alerts[0].message) == ([], ["group-failure"], True)


def test_a_load_counts_once_and_a_small_member_that_is_missing_is_stood_in_for():
    desk = Desk("big", "small")
    desk.tell(forecast("big", 0, 1000), forecast("small", 0, 10))
    desk.tell(load("big", 0, 990), load("big", 0, 990), load("small", 0, 8), load("big", 24, 1001), wait=3)
    desk.tell(load("small", 1, 9), load("big", 0, 995), wait=3)
    assert desk.loads == pytest.approx({0: 1003, 1: math.nan, 24: 1009}, nan_ok=True)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_bands_hold_what_they_say_and_follow_a_member_that_leaves(correlation):
    hours, leaves, sizes = 24 * 70, 24 * 60, np.array([10.0, 1, 1, 1, 1, 1])
    desk = Desk("m-*", {"meter": "m-0", "until": dt.date(2024, 2, 29)})
    noise = np.random.default_rng(5).normal(size=(hours, 7))
    loads = sizes * (100 + 6 * (np.sqrt(1 - correlation) * noise[:, 1:] + np.sqrt(correlation) * noise[:, :1]))
    for hour in range(hours):
        read = [load(f"m-{n}", hour - 1, value) for n, value in enumerate(loads[hour - 1])] if hour else []
        desk.tell(*read, *(forecast(f"m-{n}", hour, 100 * size, 10 * size) for n, size in enumerate(sizes)), wait=700)
    loads[leaves:, 0] = 0
    totals, gates = loads.sum(axis=1), desk.days[10:-24:24]
    bands = np.array([(row["p05"], row["p95"]) for day in gates for row in day["hours"][14:]])
    is_covered = (bands[:, 0] <= totals[24:]) & (totals[24:] <= bands[:, 1])
    assert 0.87 < is_covered[24 * 7 : leaves - 24].mean() < 0.94
    assert 0.75 < is_covered[leaves - 24 :].mean() < 0.99
    days = [
        (day["tomorrow"], energy) for day, energy in zip(gates, totals[24:].reshape(-1, 24).sum(axis=1), strict=True)
    ]
    assert np.mean([day["energy_p05"] <= energy <= day["energy_p95"] for day, energy in days]) > 0.8
    # A day's 24 independent errors add up to five times one of them, and not to 24 times.
    last, hourly_width = days[55][0], np.diff(bands[55 * 24]).item()
    assert last["energy_p95"] - last["energy_p05"] < 10 * hourly_width


def test_a_group_that_is_stored_and_opened_at_every_step_gives_the_same():
    straight, reopened, stored = Desk("a", "b", quantiles="0.25"), Desk("a", "b", quantiles="0.25"), {}
    for hour in range(60):
        for meter in ("a", "b") if hour % 7 != 3 else ("a",):
            news = load(meter, hour - 1, 100 + hour % 11), forecast(meter, hour, 100 + hour % 5)
            for desk in (straight, reopened):
                desk.tell(*news, wait=200 * (meter == "b" or hour % 7 == 3))
            stored = {name: part for name, part in (stored | changed_parts(reopened.group)).items() if part}
            reopened.group = restore_group("total", reopened.settings, stored)
    assert (reopened.days, reopened.alerts) == (straight.days, straight.alerts)
    assert len(straight.days) == 60
    assert sum(name.startswith("issue:") for name in stored) <= 4
    with pytest.raises(StateError, match="damaged"):
        restore_group("total", reopened.settings, stored | {"roster": b"\xc1"})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('group = "total"', "NAME=GLOB"),
        ("[groups.total]", "no members"),
        ('[groups.total]\nmembers = ["a"]\nmembres = 1', "membres"),
        ('[groups.total]\nmembers = [{meter = "a", untill = 2026-01-01}]', "untill"),
        ('[groups.total]\nmembers = [{meter = "a", from = 2026-01-02, until = 2026-01-01}]', "before its"),
        ('group = ["north=a,b", "all=north,c"]', "the group 'north' as a member"),
        ('unit = "kW"\ngroup = "total=a,b"\n[meters.b]\nunit = "MW"', "'b' has 'MW', and 'a' has 'kW'"),
        ('group = "total=*"\n[meters."a*"]\nunit = "kW"\n[meters."b*"]\nunit = "MW"', "mixed units"),
    ],
)
def test_a_bad_definition_names_its_fault(tmp_path, text, cause):
    (config := tmp_path / "settings.toml").write_text(text)
    with pytest.raises(SettingsError, match=cause):
        load_settings({}, config, {})
