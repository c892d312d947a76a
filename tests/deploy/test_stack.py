"""The Compose file's workers and feed on real servers, asked as its Prometheus and Grafana would ask them."""

import datetime as dt
import socket
import string
import subprocess
import sys
import uuid
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from urllib.parse import urlsplit

import promql_parser as promql
import pytest
from prometheus_client.parser import text_string_to_metric_families

from stream_app.files.simulated import METERS
from tests.deploy import compose, monitoring
from tests.deploy.compose import SERVICES
from tests.deploy.launching import READ_TOKEN, WRITE_TOKEN, as_in_image
from tests.running import eventually

TOKENS = {"LOADSTREAM_READ_TOKEN": READ_TOKEN, "LOADSTREAM_WRITE_TOKEN": WRITE_TOKEN}
# One worker is started as from a shell with tokens and one as from a shell without, which tries both in one go.
SHELLS = {"api": TOKENS, "worker": {}}


@pytest.fixture(scope="module")
def stack(kafka, redis_url, postgres_url):
    """The workers, once the feed has been stopped after its first forecasts and has then been run to the present."""
    prefix, addresses = f"test-{uuid.uuid4().hex[:12]}", {"kafka:9092": kafka, "redis://redis:6379": redis_url}
    addresses["postgresql://loadstream@postgres:5432/loadstream"] = postgres_url

    def start(service, shell, arguments=None):
        variables = {name: addresses.get(value, value) for name, value in compose.environment(service, shell).items()}
        config = compose.mounted(service, variables["LOADSTREAM_CONFIG"])
        variables |= {"LOADSTREAM_CONFIG": str(config), "LOADSTREAM_PREFIX": prefix}
        return running.enter_context(as_in_image(arguments or SERVICES[service]["command"], variables))

    with ExitStack() as running:
        workers = {name: start(name, shell) for name, shell in SHELLS.items()}
        watch = start("api", TOKENS, ["watch"])
        for worker in workers.values():
            worker.await_ready()
        watch.await_output("Watching")
        feed = start("feed", TOKENS)
        watch.await_output(METERS[-1])
        stopped = feed.stop()
        assert start("feed", TOKENS, ["simulate", "--once", "--speed", "1000"]).wait() == 0
        for meter in METERS:
            workers["worker"].await_present(meter)
        yield SimpleNamespace(workers=workers, watched=watch.output, feed_status=stopped)


def scrape(worker, token):
    """On a busy machine, the gauges that take Kafka or Redis too long are left out."""
    status, text = worker.get("/metrics", token)
    assert status == 200, text
    return "loadstream_lag_messages" in text and "loadstream_meters_by_status" in text and text


@pytest.fixture(scope="module")
def samples(stack, tmp_path_factory):
    """Both workers' samples, scraped by address with the token that Prometheus's command leaves for it."""
    found, file = [], tmp_path_factory.mktemp("prometheus") / "token"
    preparing, _ = SERVICES["prometheus"]["command"][0].split("&& exec")
    preparing = preparing.replace(monitoring.JOB["authorization"]["credentials_file"], str(file))
    for name, worker in stack.workers.items():
        variables = compose.environment("prometheus", SHELLS[name])
        subprocess.run([*SERVICES["prometheus"]["entrypoint"], preparing], env=variables, check=True)
        text = eventually(partial(scrape, worker, file.read_text().strip()), "a scrape with every gauge")
        found += [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return found


def test_a_subscriber_sees_the_feed_s_forecasts_and_the_feed_stops_when_told(stack):
    assert "next-hour" in stack.watched
    assert stack.feed_status == 0


def test_the_restarted_feed_leaves_sound_meters_and_no_rejection(stack, samples):
    rows = stack.workers["worker"].json("/meters?search=simulated")["meters"]
    assert [(row["meter"], row["unit"]) for row in rows] == [(meter, "MW") for meter in METERS]
    rejections = [sample.value for sample in samples if sample.name == "loadstream_rejections_total"]
    silences = [sample.value for sample in samples if sample.labels.get("kind") == "silent-meter"]
    assert set(rejections) == set(silences) == {0}


def test_the_archive_scores_the_feed_s_meters(stack):
    def scored():
        return {row["meter"] for row in stack.workers["worker"].json("/scores")["scores"]} == set(METERS)

    assert eventually(scored, "every meter's scores")


def test_tokens_in_the_shell_close_the_routes(stack):
    assert {name: worker.get("/meters")[0] for name, worker in stack.workers.items()} == {"api": 401, "worker": 200}


def test_the_health_check_passes_a_ready_worker_and_fails_one_that_is_not(stack, redis_url):
    def check(port):
        form, program, *arguments = SERVICES["worker"]["healthcheck"]["test"]
        assert (form, program) == ("CMD", "python")
        arguments = [argument.replace(":6066", f":{port}") for argument in arguments]
        return subprocess.run([sys.executable, *arguments], capture_output=True).returncode

    assert [check(worker.port) for worker in stack.workers.values()] == [0, 0]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        without_kafka = {"LOADSTREAM_KAFKA": f"127.0.0.1:{closed.getsockname()[1]}", "LOADSTREAM_REDIS": redis_url}
        with as_in_image(["run"], without_kafka) as waiting:
            waiting.await_address()
            assert check(waiting.port) == 1
            waiting.process.kill()


def unknown_names(expression, shown, samples):
    """The metrics, labels and label values of an expression and its legend that no sample has."""
    target = {"job": monitoring.JOB["job_name"], "instance": "127.0.0.1:6066"}
    series = [(sample.name, sample.labels | target) for sample in samples]
    series += [("up", target), ("ALERTS", {"alertname": "", "alertstate": "firing"})]
    unknown, available, needed = set(), set(), set(shown)

    def visit(node):
        if isinstance(node, promql.MatrixSelector):
            node = node.vector_selector
        if isinstance(node, promql.VectorSelector):
            own = [labels for name, labels in series if name == node.name]
            unknown.update([] if own else [node.name])
            available.update(*own)
            for matcher in node.matchers.matchers:
                needed.add(matcher.name)
                if matcher.op == promql.MatchOp.Equal and matcher.value not in {it.get(matcher.name) for it in own}:
                    unknown.add(matcher.value)
        elif isinstance(node, promql.AggregateExpr) and node.modifier:
            needed.update(node.modifier.labels)
        elif isinstance(node, promql.BinaryExpr) and node.modifier and node.modifier.matching:
            needed.update(node.modifier.matching.labels)

    promql.walk(promql.parse(expression), visit)
    return unknown | (needed - available)


def test_every_metric_and_label_of_the_rules_and_dashboards_is_served(samples):
    problems = {expression: unknown_names(expression, shown, samples) for expression, shown in monitoring.queries()}
    assert len(problems) > len(monitoring.RULES)
    assert not {expression: names for expression, names in problems.items() if names}


def test_names_that_are_not_served_would_be_found(samples):
    wrong = 'sum by (meter) (rate(loadstream_alerts_total{kind="fire"}[1m])) / on (host) loadstream_fires'
    assert unknown_names(wrong, ["zone"], samples) == {"meter", "fire", "host", "loadstream_fires", "zone"}
    with pytest.raises(ValueError, match="parenthesis"):
        unknown_names("sum(loadstream_meters", [], samples)


@pytest.mark.parametrize("name", SHELLS)
def test_every_route_and_field_of_the_forecast_dashboard_is_answered(stack, name):
    variables = compose.environment("grafana", SHELLS[name])
    token = string.Template(monitoring.API["secureJsonData"]["bearerToken"]).substitute(variables)
    assert token
    host = urlsplit(monitoring.API["url"]).netloc
    worker = stack.workers[name]
    # The feed raises an alert only on some days.
    flagged = {"meter": "flagged", "timestamp": "2024-01-01T00:00:00Z", "load": 1, "quality": "bad"}
    assert worker.get("/readings", WRITE_TOKEN, body=flagged)[0] == 202
    eventually(lambda: worker.json("/alerts", token)["alerts"], "an alert")
    reads = {"number": float.__float__, "string": str.strip, "timestamp": dt.datetime.fromisoformat}
    for target in monitoring.targets(monitoring.API):
        path = target["url"].replace("${meter:percentencode}", METERS[0]).replace("${search:percentencode}", "")
        answer = worker.json(path, token, host)
        rows = answer[target["root_selector"]] if target["root_selector"] else answer
        for column in target["columns"]:
            # The data source converts stamps only in a list of rows.
            assert isinstance(rows, list) or column["type"] != "timestamp"
            values = [row[column["selector"]] for row in (rows if isinstance(rows, list) else [rows])]
            assert [reads[column["type"]](value) for value in values if value is not None], (path, column)
