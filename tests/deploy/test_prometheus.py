"""Prometheus's configuration and rules, by promtool."""

import re
import shutil

import pytest
import yaml

from tests.deploy import dockerfile
from tests.deploy.compose import SERVICES
from tests.deploy.monitoring import JOB, PROMETHEUS_FILE, RULES, RULES_FILE
from tests.deploy.tools import spoiled, tool
from tests.running import ROOT

# A sample a minute for 80 minutes, unless a case says otherwise.
HEALTHY = {
    'up{job="loadstream", instance="a"}': "1x80",
    'loadstream_meters{instance="a"}': "100x80",
    'loadstream_store_writable{instance="a"}': "1x70 0 1x9",
    'loadstream_meters_by_status{status="stale"}': "10x80",
    'loadstream_meters_by_status{status="fallback"}': "0x80",
    'loadstream_stalled_seconds{instance="a"}': "1x70 400 1x9",
    'loadstream_rebuilding{instance="a"}': "0x70 1x2 0x7",
    'loadstream_snapshots_failing{instance="a"}': "0x40 1x20 0x19",
    "loadstream_weather_overdue_seconds": "0x40 60+60x39",
    "loadstream_readings_total": "0x9 1000x59 2000x10",
    'loadstream_rejections_total{input="readings"}': "0x70 5x9",
    'loadstream_delay_seconds_bucket{le="600"}': "0+10x80",
    'loadstream_delay_seconds_bucket{le="3600"}': "0+11x80",
    'loadstream_delay_seconds_bucket{le="+Inf"}': "0+11x80",
    'loadstream_alerts_total{kind="silent-meter"}': "0+1x80",
    'loadstream_alerts_total{kind="meter-failure"}': "3x80",
    'loadstream_alerts_total{kind="history-lost"}': "3x80",
    'loadstream_alerts_total{kind="over-capacity"}': "3x80",
    'loadstream_scored_hours_total{status="ok"}': "0+100x80",
    'loadstream_covered_hours_total{status="ok"}': "0+88x80",
}
NO_STATUSES = {name: None for name in HEALTHY if "by_status" in name}
# What differs from a healthy deployment, and all the alerts that fire in the end.
CASES = {
    "healthy": ({}, []),
    "no worker": ({'up{job="loadstream", instance="a"}': "1x60"}, ["Down"]),
    "one of two workers": ({'up{job="loadstream", instance="b"}': "_x70 0x9"}, ["WorkerDown"]),
    "a worker restarts": ({'up{job="loadstream", instance="a"}': "1x77 0 0 1"}, []),
    "stalled": ({'loadstream_stalled_seconds{instance="a"}': "1x70 60+60x9"}, ["Stalled"]),
    "no store": ({'loadstream_meters{instance="a"}': "100x70 stale"}, ["StoreAway"]),
    "a full store": ({'loadstream_store_writable{instance="a"}': "1x70 0x9"}, ["StoreAway"]),
    "late": ({'loadstream_delay_seconds_bucket{le="600"}': "0x80"}, ["Late"]),
    "rebuilding": ({'loadstream_rebuilding{instance="a"}': "0x70 1x9"}, ["Rebuilding"]),
    "no snapshots": ({'loadstream_snapshots_failing{instance="a"}': "0x40 1x39"}, ["NoSnapshots"]),
    "no archive": ({'loadstream_follower_failing{instance="a",follower="archive"}': "0x70 1x9"}, ["FollowerFailing"]),
    "no readings": (
        {"loadstream_readings_total": "50x80", 'loadstream_rejections_total{input="readings"}': "0x80"},
        ["NoReadings"],
    ),
    "no meters yet": (
        {
            "loadstream_readings_total": "0x80",
            'loadstream_rejections_total{input="readings"}': "0x80",
            'loadstream_meters{instance="a"}': "0x80",
            'loadstream_meters_by_status{status="stale"}': "0x80",
        },
        [],
    ),
    "rejections": ({'loadstream_rejections_total{input="readings"}': "0+1x80"}, ["Rejections"]),
    "no weather": ({"loadstream_weather_overdue_seconds": "3600+60x80"}, ["WeatherOverdue"]),
    "stale": ({'loadstream_meters_by_status{status="stale"}': "11x80"}, ["MetersStale"]),
    "a large fleet falls silent": (NO_STATUSES, ["MetersFellSilent"]),
    "a large fleet": (NO_STATUSES | {'loadstream_alerts_total{kind="silent-meter"}': "0x70 5x9"}, []),
    "fallback": ({'loadstream_meters_by_status{status="fallback"}': "1x80"}, ["Fallback"]),
    "failure": ({'loadstream_alerts_total{kind="meter-failure"}': "0x70 1x9"}, ["MeterFailure"]),
    "history lost": ({'loadstream_alerts_total{kind="history-lost"}': "0x70 1x9"}, ["HistoryLost"]),
    "capacity": ({'loadstream_alerts_total{kind="over-capacity"}': "0x70 1x9"}, ["OverCapacity"]),
    "overload": ({'loadstream_alerts_total{kind="overload"}': "0x70 1x9"}, ["OverCapacity"]),
    "narrow": ({'loadstream_covered_hours_total{status="ok"}': "0+70x80"}, ["IntervalsTooNarrow"]),
    "too few hours to judge": (
        {'loadstream_scored_hours_total{status="ok"}': "0+2x80", 'loadstream_covered_hours_total{status="ok"}': "0x80"},
        [],
    ),
}


def unit_test(name, changes, alerts):
    """Alerts that are not expected in the end must not have fired at any time."""
    series = [{"series": series, "values": values} for series, values in (HEALTHY | changes).items() if values]
    expected = [{"labels": f'{{alertname="Loadstream{alert}"}}', "value": 1} for alert in alerts]
    firing = 'ALERTS{alertstate="firing"}'
    checks = [
        {"expr": f"group by (alertname) ({selection})", "eval_time": "80m", "exp_samples": expected}
        for selection in (firing, f"max_over_time({firing}[80m])")
    ]
    return {"name": name, "interval": "1m", "input_series": series, "promql_expr_test": checks}


@pytest.fixture
def folder(tmp_path):
    """A copy of the files, with the token that `promtool` looks for."""
    shutil.copy(RULES_FILE, tmp_path)
    (tmp_path / "token").write_text("none")
    text = PROMETHEUS_FILE.read_text().replace(JOB["authorization"]["credentials_file"], "token")
    (tmp_path / PROMETHEUS_FILE.name).write_text(text)
    return tmp_path


def check(folder):
    return tool("promtool", "check", "config", "--lint-fatal", folder / PROMETHEUS_FILE.name)


def run_cases(folder, cases):
    tests = [unit_test(name, *CASES[name]) for name in cases]
    (folder / "cases.yml").write_text(yaml.safe_dump({"rule_files": [RULES_FILE.name], "tests": tests}))
    return tool("promtool", "test", "rules", folder / "cases.yml")


def spoil(path, good, bad):
    path.write_text(spoiled(path.read_text(), good, bad))


def test_promtool_takes_the_configuration_and_the_rules(folder):
    status, output = check(folder)
    assert status == 0, output
    assert f"{len(RULES)} rules found" in output


@pytest.mark.parametrize(
    ("file", "good", "bad", "complaint"),
    [
        (PROMETHEUS_FILE.name, "dns_sd_configs", "dns_configs", "dns_configs"),
        (RULES_FILE.name, "absent(", "gone(", "gone"),
    ],
)
def test_promtool_refuses_a_broken_copy(folder, file, good, bad, complaint):
    spoil(folder / file, good, bad)
    status, output = check(folder)
    assert status
    assert complaint in output


def test_each_alert_fires_in_its_case_and_in_no_other(folder):
    tested = {f"Loadstream{alert}" for _, alerts in CASES.values() for alert in alerts}
    assert sorted(tested) == sorted(rule["alert"] for rule in RULES)
    status, output = run_cases(folder, CASES)
    assert status == 0, output


@pytest.mark.parametrize(("case", "threshold"), [("healthy", "> 0"), ("stalled", "> 3000")])
def test_the_cases_find_a_wrong_threshold(folder, case, threshold):
    spoil(folder / RULES_FILE.name, "stalled_seconds > 300", f"stalled_seconds {threshold}")
    status, output = run_cases(folder, [case])
    assert status
    assert "LoadstreamStalled" in output


def test_each_alert_says_what_to_do_and_is_in_the_docs():
    listed = (ROOT / "docs/monitoring.md").read_text()
    for rule in RULES:
        assert f"`{rule['alert']}`" in listed
        assert rule["annotations"]["action"]
        for page, anchor in re.findall(r"(docs/\S+\.md)#(\S+)", rule["annotations"]["action"]):
            assert f"# {anchor.replace('-', ' ')}\n" in (ROOT / page).read_text().lower()


def test_prometheus_looks_for_every_service_that_is_a_worker():
    [discovery] = JOB["dns_sd_configs"]
    assert set(discovery["names"]) == {name for name, service in SERVICES.items() if service.get("command") == ["run"]}
    assert discovery["port"] == int(dockerfile.final("EXPOSE"))
