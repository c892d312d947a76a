"""The further products over HTTP, each answer held against the service's own description."""

import asyncio
import csv
import io
import json
import subprocess
import time

import pytest
from jsonschema import Draft202012Validator

from stream_app.meter.clock import rfc3339
from stream_app.web.client import ServiceClient
from tests.cli.invoking import invoke
from tests.running import COMMAND, embedded, eventually
from tests.web.described import Described, take
from tests.worker.series import series, stamp

CONFIG = """
profile = "light"
grace = "0s"

[meters."fine-*"]
resolution = "15m"
days = 3
quantiles = [0.01, 0.975]
capacity = 110
inputs = ["price"]

[meters.fine-delayed]
delay = "12h"

[meters.huge]
resolution = "5m"
days = 14
quantiles = {many}
"""
KINDS = ("next-hour", "next-day", "next-interval", "extended")
FURTHER_FIELDS = {"p01", "p97.5", "over_capacity"}


def in_parts(meter, hours, parts=4, **extras):
    readings = series(meter, hours, hourly=True, **extras)
    return [each | {"intervals": [each["load"] + part - (parts - 1) / 2 for part in range(parts)]} for each in readings]


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="module")
def api(data_dir, tmp_path_factory):
    config = tmp_path_factory.mktemp("settings") / "products.toml"
    config.write_text(CONFIG.format(many=[round(0.0105 + step / 100, 4) for step in range(95)]))
    with embedded(data_dir, "--config", config) as service:
        service.post([each | {"temperature": 5 + at % 7} for at, each in enumerate(in_parts("fine-1", range(52)))])
        service.post([*series("plain", range(3)), *series("fine-slow", range(3))])
        service.post(in_parts("fine-history", range(3), history=True))
        yield Described(service)


def latest(api, meter, kind, **options):
    return api.call(f"GET /meters/{{id}}/{kind}", id=meter, **options)


def rows_of(message):
    return [*message.get("hours", ()), *message.get("intervals", ())] or [message]


@pytest.mark.parametrize("kind", KINDS)
def test_every_row_has_the_further_fields_and_fits_its_schema(api, kind):
    message = latest(api, "fine-1", kind)
    assert message["id"] == f"fine-1/{kind}/{stamp(52)}"
    assert all(row.keys() >= FURTHER_FIELDS for row in rows_of(message))
    schema = Draft202012Validator(api.call("GET /schemas/{message}.json", message=kind))
    schema.validate(message)
    rows_of(message)[-1]["p97.5"] = "high"
    assert not schema.is_valid(message)


def test_a_meter_without_the_settings_has_none_of_them(api):
    day = latest(api, "plain", "next-day")
    assert not {"intervals", "resolution"} & day.keys()
    assert not FURTHER_FIELDS & day["hours"][0].keys()


def test_a_what_if_keeps_them(api):
    day, colder = latest(api, "fine-1", "next-day"), latest(api, "fine-1", "what-if", query={"temperature_offset": -5})
    assert latest(api, "fine-1", "what-if") == day
    assert [row.keys() for row in rows_of(colder)] == [row.keys() for row in rows_of(day)]


@pytest.mark.parametrize(
    ("meter", "kind", "words"),
    [
        ("plain", "next-interval", "--resolution"),
        ("plain", "extended", "--days"),
        ("fine-slow", "next-interval", "too seldom"),
        ("fine-history", "next-interval", "yet; send it live readings"),
        ("fine-history", "extended", "yet; send it live readings"),
        ("fine-nobody", "extended", "check the id"),
    ],
)
def test_a_missing_product_is_explained(api, meter, kind, words):
    assert words in latest(api, meter, kind, status=404)["error"]


def test_the_download_has_the_further_columns_after_the_released_ones(api):
    def table(meter):
        return list(csv.DictReader(io.StringIO(latest(api, meter, "history", query={"format": "csv"}), newline="")))

    plain, fine, last = table("plain"), table("fine-1"), latest(api, "fine-1", "next-day")["hours"][-1]
    assert list(plain[0])[-9:] == ["forecast", "p05", "p10", "p90", "p95", "mean", "irradiance", "wind", "humidity"]
    assert list(fine[0]) == [*plain[0], "price", "p01", "p97.5", "over_capacity"]
    assert {name: float(fine[-1][name]) for name in FURTHER_FIELDS} == {name: last[name] for name in FURTHER_FIELDS}


def test_events_are_filtered_by_the_new_kinds_and_resumed(api):
    wanted = {"meter": "fine-heard", "kind": ["next-interval", "extended"]}
    api.service.post(in_parts("fine-heard", range(3)))
    before = api.metrics()
    with api.events(**wanted) as frames:
        api.service.post(in_parts("fine-heard", [3]))
        events = take(frames, 5)
    intervals = [f"fine-heard/next-interval/{stamp(3 + part / 4)}" for part in range(1, 5)]
    assert [message["id"] for _, _, message in events] == [*intervals, f"fine-heard/extended/{stamp(4)}"]
    with api.events(events[1][0], **wanted) as frames:
        assert take(frames, 3) == events[2:]
    assert api.metrics()["published_total", "extended"] == before["published_total", "extended"] + 1


def test_watch_prints_the_largest_messages_whole(api):
    flags = "--json", "--meter", "huge", "--kind", "next-day", "--kind", "extended", "--count", "2"
    arguments = [*COMMAND, "watch", "--url", api.service.url, *flags]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline().startswith("Watching")
            api.service.post(in_parts("huge", [23], parts=12))
            lines = process.communicate()[0].splitlines()
        finally:
            process.kill()

    async def asked():
        async with ServiceClient(api.service.url) as client:
            return [await client.latest_json("huge", kind) for kind in ("next-day", "extended")]

    assert len(lines[0]) > 2**19
    assert list(map(json.loads, lines)) == list(map(json.loads, asyncio.run(asked())))


def test_a_meter_is_shown_and_comes_back_from_an_export_with_its_products(api, data_dir, tmp_path, capsys):
    def meters(*arguments):
        run = invoke(capsys, "meters", *arguments, "--data-dir", data_dir)
        assert run.code == 0, run.err
        return run.out

    api.service.post(in_parts("fine-moved", range(5)))
    before = [latest(api, "fine-moved", kind) for kind in KINDS]
    for shown in (json.loads(meters("show", "fine-moved", "--json")), api.call("GET /meters/{id}", id="fine-moved")):
        assert (shown["resolution"], shown["days"], shown["quantiles"][::5]) == ("15m", 3, [0.01, 0.975])
    meters("export", tmp_path / "backup", "--meter", "fine-moved")
    meters("remove", "fine-moved")
    latest(api, "fine-moved", "extended", status=404)
    meters("import", tmp_path / "backup")
    assert [latest(api, "fine-moved", kind) for kind in KINDS] == before


@pytest.mark.parametrize(("meter", "is_stale"), [("fine-silent", True), ("fine-delayed", False)])
def test_a_meter_whose_readings_are_behind_gets_every_product_by_the_clock(api, meter, is_stale):
    quarter = int(time.time()) // 900 * 900
    hour = quarter - quarter % 3600
    # Whatever the time of day, an extended forecast has fallen due since.
    starts = range(hour - 30 * 3600, hour - 7 * 3600, 3600)
    with api.events(meter=meter, kind="next-interval") as frames:
        api.service.post(
            [
                each | {"timestamp": rfc3339(start), "history": start != starts[-1]}
                for start, each in zip(starts, in_parts(meter, range(len(starts))), strict=True)
            ]
        )
        heard = next(message for _, kind, message in frames if kind and message["issued_at"] >= rfc3339(quarter))
    assert (heard["status"] == "stale", len(heard["intervals"])) == (is_stale, 16)
    eventually(
        lambda: (api.service.latest(meter, "next-interval") or {}).get("issued_at", "") >= heard["issued_at"], "it"
    )
    day, extended = latest(api, meter, "next-day"), latest(api, meter, "extended")
    assert day["issued_at"] >= rfc3339(hour)
    assert ((day["status"] == "stale"), len(day["intervals"])) == (is_stale, 4 * len(day["hours"]))
    assert extended["issued_at"] > rfc3339(hour - 6 * 3600)
