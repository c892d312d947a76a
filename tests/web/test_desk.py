"""A trading desk's day on the embedded service: a total, an adjustment, the archive and the webhook."""

import contextlib
import csv
import http.server
import io
import json
import signal
import sqlite3
import threading

import pytest

from stream_app.messages.line_protocol import read_line
from tests.cli.invoking import invoke
from tests.running import embedded, eventually
from tests.web.described import Described
from tests.worker.series import NAIVE, reading, stamp

ODD = "=b, c"
FLAGS = (*NAIVE, "--unit", "kW", "--group", "total=a,=b*", "--quantiles", "0.25")


def hours(numbers, meters=("a", ODD), **extras):
    return [reading(meter, hour, **extras) for hour in numbers for meter in meters]


def total_at(service, hour):
    def latest():
        day = service.latest("total", "next-day")
        return day and day["issued_at"] == stamp(hour) and day

    return eventually(latest, "the total")


def gate_of(service, meter, date):
    """The total's follows its members' by a moment."""
    path = f"/meters/{meter}/next-day?date={date}"
    eventually(lambda: service.request(path)[0] == 200, "the archive")
    return service.request(path)[1]


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("data"), *FLAGS) as service:
        service.post(hours(range(24), history=True) + hours(range(24, 82)))
        total_at(service, 82)
        gate_of(service, "total", "2024-01-05")
        yield Described(service)


def test_a_group_is_served_like_a_meter(api):
    days = [api.call("GET /meters/{id}/next-hour", id=meter) for meter in ("a", ODD)]
    total = api.service.latest("total")
    assert (total["mean"], total["members"]) == (pytest.approx(days[0]["mean"] + days[1]["mean"], 1e-5), 2)
    assert total["p10"] <= total["p25"] <= total["forecast"]
    assert [(row["meter"], row.get("members")) for row in api.fleet()["meters"]] == [
        (ODD, None),
        ("a", None),
        ("total", 2),
    ]
    detail = api.call("GET /meters/{id}", id="total")
    assert [(each["meter"], each["state"]) for each in detail["member_list"]] == [(ODD, "in"), ("a", "in")]
    past = api.call("GET /meters/{id}/history", id="total")["hours"]
    assert (past[-1]["timestamp"], past[-1]["load"]) == (stamp(81), pytest.approx(2 * reading("a", 81)["load"]))
    assert "total,2024-01-05T23:00:00Z" in api.call("GET /meters/{id}/history", id="total", query={"format": "csv"})
    assert "ask about its members" in api.call("GET /meters/{id}/explanation", status=409, id="total")["error"]
    assert "name of a group" in api.service.post([reading("total", 0)])[1]["rejected"][0]["reason"]


def test_history_says_which_forecasts_were_never_published(api):
    past = api.call("GET /meters/{id}/history", id="a")["hours"]
    assert [hour["next_hour_published"] for hour in past] == [False] * 25 + [True] * 57
    assert [hour["day_ahead_published"] for hour in past] == [False] * 48 + [True] * 34
    api.call("GET /meters/{id}/next-day", status=404, id="a", query={"date": "2024-01-02"})


def test_an_adjustment_reaches_the_forecast_and_the_total_and_not_the_gate(api):
    route, before = "/meters/{id}/adjustments", total_at(api.service, 82)
    body = {"from": "2024-01-05T12:00", "to": "2024-01-05T18:00", "add": 400, "note": "new <customer>"}
    made = api.call(f"POST {route}", body, 201, id="a")
    assert api.call(f"GET {route}", id="a") == {"adjustments": [made]}
    assert made == body | {"from": stamp(108), "to": stamp(114), "id": made["id"]}
    row = api.service.latest("a", "next-day")["hours"][26]
    assert row["forecast"] == pytest.approx(row["baseline"] + 400)
    after = eventually(lambda: (day := total_at(api.service, 82)) != before and day, "the total again")
    assert after["tomorrow"]["energy"] == pytest.approx(before["tomorrow"]["energy"] + 2400)
    assert gate_of(api.service, "total", "2024-01-05")["hours"] == before["hours"]

    api.call(f"DELETE {route}/{{adjustment}}", id="a", adjustment=made["id"])
    api.call(f"DELETE {route}/{{adjustment}}", status=404, id="a", adjustment=made["id"])
    assert "baseline" not in api.service.latest("a", "next-day")["hours"][26]
    assert "exactly one" in api.call(f"POST {route}", body | {"set": 1}, 400, id="a")["error"]
    api.call(f"POST {route}", body, 404, id="nobody")
    api.call(f"POST {route}", body, 409, id="total")


@pytest.mark.parametrize(
    ("route", "query", "number"),
    [
        ("forecasts", {"date": "2024-01-04", "at": "gate"}, "forecast"),
        ("forecasts", {"date": "2024-01-04"}, "p25"),
        ("scores", {"from": "2024-01-03", "to": "2024-01-03"}, "relative_error"),
    ],
)
def test_a_download_has_the_same_rows_in_each_format(api, route, query, number):
    rows = api.service.request(f"/{route}?" + "&".join(map("=".join, query.items())))[1][route]
    assert [row["meter"] for row in rows] == sorted([ODD, "a", "total"] * (24 if route == "forecasts" else 2))
    assert route == "forecasts" or {row["hours"] for row in api.call("GET /scores", query=query)[route]} == {24}
    table = list(csv.DictReader(io.StringIO(api.call(f"GET /{route}", query=query | {"format": "csv"}))))
    lines = list(map(read_line, api.call(f"GET /{route}", query=query | {"format": "influx"}).splitlines()))
    assert (
        [float(row[number]) for row in table]
        == [float(it.fields[number]) for it in lines]
        == [it[number] for it in rows]
    )
    assert (table[0]["meter"], lines[0].tags["meter"]) == (f"'{ODD}", ODD)
    assert api.call(f"GET /{route}", query=query | {"search": "nobody"}) == {route: []}


@pytest.mark.parametrize("path", ["/forecasts", "/forecasts?date=5", "/scores?from=2024-01-03&to=2024-01-02"])
def test_a_bad_query_is_refused(api, path):
    assert api.service.request(path)[0] == 400


@contextlib.contextmanager
def receiver(statuses):
    """A webhook that answers with these statuses, and then takes everything. Gives its URL and what it has taken."""
    taken = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            alert, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), next(statuses, 204)
            taken.extend([alert] * (status == 204))
            self.send_response(status)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/s3cret", taken
        server.shutdown()


def test_a_kill_loses_nothing_of_the_archive_the_total_or_the_webhook(tmp_path, capsys):
    is_up = threading.Event()
    with receiver(iter(lambda: 204 if is_up.is_set() else 503, None)) as (url, taken):
        flags = *FLAGS, "--capacity", "500", "--alert-webhook", url, "--alert-kinds", "overload,member-left"
        with embedded(tmp_path, *flags) as service, service.events("a") as events:
            service.post(hours(range(33)))
            total_at(service, 33)
            shutdown = "--from", "2024-01-03", "--set", 7
            assert invoke(capsys, "meters", "adjust", "a", *shutdown, "--data-dir", tmp_path).code == 0
            with contextlib.closing(sqlite3.connect(tmp_path / "archive.sqlite")) as analyst:
                analyst.execute("BEGIN EXCLUSIVE")
                service.post([reading("a", 33, 600), reading(ODD, 33)])
                seen = next(it for kind, it in events if (kind, it.get("issued_at")) == ("next-day", stamp(34)))
                eventually(lambda: "it answers 503" in service.stderr, "the webhook's refusal in the log")
                service.stop(signal.SIGKILL)
            assert "s3cret" not in service.stderr
        is_up.set()
        with embedded(tmp_path, *flags) as service:
            service.post([reading("a", 30, 90), *hours([34])])
            archived = gate_of(service, "a", "2024-01-03")
            assert (archived, seen["tomorrow"]["energy"]) == (seen | {"published_at": archived["published_at"]}, 7 * 24)
            assert gate_of(service, "total", "2024-01-03")["members"] == 2
            assert "set 7" in invoke(capsys, "meters", "adjust", "a", "--data-dir", tmp_path).out

            assert invoke(capsys, "meters", "erase", ODD, "--data-dir", tmp_path).out.startswith("Erased")
            service.post(hours([35], ["a"]))
            assert total_at(service, 36)["members"] == 1
            assert {row["meter"] for row in service.request("/scores")[1]["scores"]} == {"a", "total"}
            eventually(lambda: len(taken) == 2, "the alerts")
    assert [(alert["meter"], alert["kind"]) for alert in taken] == [("a", "overload"), ("total", "member-left")]
    assert invoke(capsys, "meters", "erase", "a", "--data-dir", tmp_path).code == 0
    with contextlib.closing(sqlite3.connect(tmp_path / "archive.sqlite")) as analyst:
        assert analyst.execute("SELECT DISTINCT meter FROM forecasts").fetchall() == [("total",)]


def test_a_new_group_starts_from_its_members_latest_forecasts_and_may_not_take_a_meters_name(tmp_path):
    with embedded(tmp_path, *NAIVE, "--archive", "none") as service:
        service.post(hours(range(3)) + hours([3], ["a"]))
        assert "keeps no archive" in service.request("/scores")[1]["error"]
    with embedded(tmp_path, *FLAGS) as service:
        total = total_at(service, 4)
        assert (total["members"], total["late_members"]) == (2, 1)
    with contextlib.closing(embedded(tmp_path, "--group", "a=*")) as clash:
        assert (clash.wait(), "group 'a' has the name of a meter" in clash.stderr) == (1, True)
