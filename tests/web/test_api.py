import csv
import io
import json
import re
import subprocess

import pytest
from jsonschema import Draft202012Validator

from stream_app.config.access import AccessSettings
from stream_app.web.guard import Guard
from stream_app.web.routes import build_app
from tests.running import COMMAND, ROOT, Service
from tests.web.described import Described, take
from tests.web.serving import Notebook
from tests.worker.series import reading, series, stamp

FORMULA = '=cmd|"/c é"!A1\r\n'
WEATHER = {"station": "x", "issued_at": stamp(0), "hours": [{"timestamp": stamp(1), "temperature": 3}]}
SETTINGS = ("--profile", "light", "--timezone", "Asia/Seoul", "--holidays", "KR", "--unit", "MW", "--capacity", "5000")


class JsonLogged(Service):
    def _address(self):
        lines = self.stderr.split("\n")[:-1] if self._is_running() else []
        said = (re.fullmatch(r"Listening on (\S+)", json.loads(line)["message"]) for line in lines)
        return next((found[1] for found in said if found), None)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with JsonLogged("--data-dir", tmp_path_factory.mktemp("data"), "--log-format", "json", *SETTINGS) as service:
        service.post(
            [reading("Fleet-b", hour, load) for hour, load in enumerate([900, 901, 902])]
            + [reading("fleet-a", hour, load) for hour, load in enumerate([10, 60, 20])]
            + [reading("fleet-c", hour, load) for hour, load in enumerate([100, 110, -9999])]
            + series("fleet-d", range(3), history=True)
            + series(FORMULA, range(3))
        )
        yield Described(service)


def test_every_route_is_described_and_answers_as_described(api):
    routes = build_app(Notebook(), Guard(AccessSettings(), "127.0.0.1")).router.routes()
    served = {f"{route.method} {route.resource.canonical}" for route in routes if route.method != "HEAD"}
    assert served == {f"{method.upper()} {path}" for path, item in api.document["paths"].items() for method in item}
    # test_products.py has a service with the settings for these.
    further = {"GET /meters/{id}/next-interval", "GET /meters/{id}/extended"}
    # test_desk.py calls these.
    desk = {"POST /meters/{id}/adjustments", "DELETE /meters/{id}/adjustments/{adjustment}", "GET /forecasts"}
    for route in served - {"POST /readings", "POST /weather", "GET /events", *further, *desk}:
        names = {"id": "fleet-c", "message": "alert", "name": "index.html"}
        api.call(route, **{name: value for name, value in names.items() if f"{{{name}}}" in route})
    for route, good in (("POST /readings", reading("posted", 0)), ("POST /weather", WEATHER)):
        assert api.call(route, [good, {}], 202)["accepted"] == 1
        assert api.call(route, [{}], 400)["accepted"] == 0
    for schema in api.document["components"]["schemas"].values():
        Draft202012Validator.check_schema(schema)


def test_a_forecast_is_explained_and_asked_about_without_being_changed(api):
    cold = [5.0 + 4 * (hour * 7 // 24 % 3) for hour in range(300)]
    api.service.post([reading("heated", hour, 200 - 4 * air) | {"temperature": air} for hour, air in enumerate(cold)])
    day = api.call("GET /meters/{id}/next-day", id="heated")
    explained = api.call("GET /meters/{id}/explanation", id="heated")
    assert [(hour["timestamp"], hour["forecast"]) for hour in explained["hours"]] == [
        (hour["timestamp"], hour["forecast"]) for hour in day["hours"]
    ]
    for hour in explained["hours"]:
        assert sum(hour[part] for part in explained["parts"]) == pytest.approx(hour["forecast"], abs=1e-9)

    def energy_with(offset):
        return api.call("GET /meters/{id}/what-if", id="heated", query={"temperature_offset": offset})["tomorrow"][
            "energy"
        ]

    assert energy_with(-3) > energy_with(0) == day["tomorrow"]["energy"] > energy_with("+3") == energy_with(" 3")
    assert api.call("GET /meters/{id}/next-day", id="heated") == day


@pytest.mark.parametrize(
    "query", ["temperature_offset=warm", "temperature_offset=nan", "temperature_offset=99", "wind=3"]
)
def test_a_what_if_that_cannot_be_answered_is_refused_by_name(api, query):
    status, answer = api.service.request(f"/meters/fleet-a/what-if?{query}")
    assert status == 400
    assert query.partition("=")[0] in answer["error"]


@pytest.mark.parametrize("question", ["explanation", "what-if"])
@pytest.mark.parametrize("meter", ["nobody", "fleet-d"])
def test_a_meter_without_a_forecast_has_nothing_to_ask_about(api, question, meter):
    assert "has no forecast" in api.call(f"GET /meters/{{id}}/{question}", status=404, id=meter)["error"]


@pytest.mark.parametrize("query", [{"sort": "age"}, {"status": "fine"}, {"limit": 1001}, {"offset": -1}])
def test_a_bad_parameter_is_named(api, query):
    assert f"`{next(iter(query))}`" in api.call("GET /meters", status=400, query=query)["error"]


def test_what_does_not_exist_is_not_found(api):
    api.call("GET /meters/{id}", status=404, id="nobody")
    api.call("GET /meters/{id}/history", status=404, id="nobody")
    assert "next-hour" in api.call("GET /schemas/{message}.json", status=404, message="forecast")["error"]


@pytest.mark.parametrize(
    ("query", "total", "ends"),
    [
        ({"status": ""}, 4, "bacd"),
        ({"sort": "load"}, 4, "bacd"),
        ({"sort": "peak"}, 4, "bcad"),
        ({"sort": "error"}, 4, "acbd"),
        ({"sort": "peak", "offset": 1, "limit": 2}, 4, "ca"),
        ({"status": "stale"}, 1, "c"),
        ({"offset": 9}, 4, ""),
    ],
)
def test_the_fleet_is_searched_sorted_and_paged(api, query, total, ends):
    page = api.fleet(search="LEET-", **query)
    assert (page["total"], "".join(row["meter"][-1] for row in page["meters"])) == (total, ends)
    assert sum(page["counts"].values()) == api.fleet()["total"] > total


def test_a_row_follows_the_latest_forecasts_and_agrees_with_the_meters_page(api):
    for hour, load in enumerate([50, -9999, 70]):
        api.service.post(reading("moving", hour, load))
        [row], detail = api.fleet(search="moving")["meters"], api.call("GET /meters/{id}", id="moving")
        latest = api.service.latest("moving", "next-day")
        assert (row["issued_at"], row["load"]) == (stamp(hour + 1), load if load > 0 else None)
        assert (row["status"], row["next_hour"]) == (latest["status"], latest["hours"][0]["forecast"])
        assert (row["peak"], row["peak_at"]) == (latest["tomorrow"]["peak"], latest["tomorrow"]["peak_at"])
        assert row.items() <= detail.items()
    assert (row["alert"]["kind"], detail["alerts"]) == ("sentinel", [row["alert"]])
    assert row["alert"] in api.call("GET /alerts")["alerts"]
    assert [detail[name] for name in ("profile", "holidays", "capacity", "unit")] == ["light", "KR", 5000, "MW"]
    assert sum(model["next_hour"]["weight"] for model in detail["models"]) == pytest.approx(1)


def test_history_sets_loads_beside_their_forecasts(api):
    hours = api.call("GET /meters/{id}/history", id="fleet-c")["hours"]
    assert [(hour["load"], hour["fault"]) for hour in hours] == [(100, None), (110, None), (None, "sentinel")]
    assert [hour["next_hour"] for hour in hours[:2]] == [None, 100]


def test_the_download_runs_into_the_forecast_and_holds_no_formula(api):
    text = api.call("GET /meters/{id}/history", query={"format": "csv"}, id=FORMULA)
    assert api.headers["Content-Disposition"] == 'attachment; filename="cmd-c-A1.csv"'
    rows, coming = list(csv.DictReader(io.StringIO(text, newline=""))), api.service.latest(FORMULA, "next-day")["hours"]
    assert {row["meter"] for row in rows} == {f"'{FORMULA}"}
    assert [row["timestamp"] for row in rows] == [stamp(hour) for hour in range(3 + len(coming))]
    assert (rows[0]["local_time"], float(rows[0]["load"])) == ("2024-01-01 09:00", reading("", 0)["load"])
    assert [float(row["p95"]) for row in rows[3:]] == [hour["p95"] for hour in coming]


def test_a_stream_resumes_with_what_it_missed_and_no_more(api):
    wanted = {"meter": "resumed", "kind": ["next-hour", "alert"]}
    with api.events(**wanted) as frames:
        start, _, _ = next(frames)
    api.service.post([*series("resumed", range(2)), reading("other", 0)])
    with api.events(start, **wanted) as frames:
        api.service.post(reading("resumed", 2))
        events = take(frames, 3)
    assert [message["id"] for _, _, message in events] == [f"resumed/next-hour/{stamp(hour)}" for hour in (1, 2, 3)]
    with api.events(last_event_id=events[0][0], **wanted) as frames:
        assert take(frames, 2) == events[1:]


def test_a_stream_that_cannot_resume_says_so_and_goes_on(api):
    with api.events("0123abcd-7", kind="next-day") as frames:
        api.service.post(reading("after-gap", 0))
        assert [kind for _, kind, _ in take(frames, 2)] == ["gap", "next-day"]


def test_metrics_count_what_happened_and_name_no_meter(api):
    before, loads = api.metrics(), [hour["load"] for hour in series("", range(80))]
    with api.events(kind="next-hour") as frames:
        api.service.post([*series("counted", range(80)), {}, reading("counted", -900_000)])
        forecasts = [message for _, _, message in take(frames, 79)]
    api.service.post(reading("counted", 80, -9999))
    after = api.metrics()

    def rise(*start):
        return sum(value - before.get(key, 0) for key, value in after.items() if key[: len(start)] == start)

    assert (rise("readings_total"), rise("published_total", "next-day")) == (82, 81)
    assert (rise("rejections_total", "readings"), rise("alerts_total", "sentinel")) == (2, 1)
    assert (rise("batch_seconds_count"), rise("delay_seconds_count"), after["lag_messages",]) == (2, 2, 0)
    assert (rise("meters"), rise("meters_by_status", "stale")) == (1, 1)
    assert rise("refit_seconds_sum", "light-regression") > 0
    pairs = list(zip(loads[1:], forecasts, strict=True))
    assert (rise("scored_hours_total"), rise("absolute_load_total")) == (79, pytest.approx(sum(loads[1:])))
    assert rise("covered_hours_total") == sum(it["p05"] <= load <= it["p95"] for load, it in pairs)
    assert rise("absolute_error_total") == pytest.approx(sum(abs(load - it["forecast"]) for load, it in pairs), 1e-3)
    assert "counted" not in api.call("GET /metrics")


def test_the_error_that_ends_the_service_is_json_too():
    arguments = [*COMMAND, "run", "--log-format", "json", "--port", "0", "--redis", "redis://127.0.0.1:1"]
    ended = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True)
    entry = json.loads(ended.stderr)
    assert (ended.returncode, entry["level"], "go together" in entry["message"]) == (1, "error", True)
