import contextlib
import gzip
import http.client
import json
import socket
import urllib.parse
from itertools import islice

import pytest

from stream_app.messages.limits import LARGEST_MESSAGE_BYTES
from stream_app.web.events import BACKLOG_BYTES
from tests.running import embedded
from tests.worker.series import NAIVE, latest_of, reading, series, stepped


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("data"), *NAIVE) as running:
        yield running


@pytest.mark.parametrize("meter", ["feeder-7", "a/b", "a%2Fb", "서울 {1}?#", "<img src=x>/é", "two\nlines", "007"])
def test_a_meter_of_any_name_has_both_latest_forecasts(service, meter):
    assert service.post(reading(meter, 0)) == (202, {"accepted": 1, "rejected": []})
    for product in ("next-hour", "next-day"):
        assert service.latest(meter, product) == latest_of([reading(meter, 0)], product)


def test_bad_readings_are_listed_while_the_rest_are_taken(service):
    invalid, ancient = {"meter": "mixed", "load": 1}, reading("mixed", -900_000)
    status, answer = service.post([reading("mixed", 0), invalid, ancient, reading("mixed", 1)])
    assert (status, answer["accepted"]) == (202, 2)
    assert [json.loads(each["payload"]) for each in answer["rejected"]] == [invalid, ancient]
    assert "timestamp" in answer["rejected"][0]["reason"]
    assert service.latest("mixed", "next-day") == latest_of(series("mixed", range(2)))


@pytest.mark.parametrize("body", [b"", b"{", b"null", b"\xff\xfe", b"[1]"])
def test_a_body_with_nothing_usable_is_a_bad_request(service, body):
    status, answer = service.post(body)
    assert (status, answer["accepted"], len(answer["rejected"])) == (400, 0, 1)


@pytest.mark.parametrize("headers", [{}, {"Content-Encoding": "gzip", "Content-Type": "text/plain; charset=utf-8"}])
def test_line_protocol_is_taken_in_gzip_whatever_the_headers(service, headers):
    meter = f"zipped{len(headers)}"
    body = gzip.compress(f"power,meter={meter} load=7i 1704067200000000000\nnonsense\n".encode())
    with contextlib.closing(http.client.HTTPConnection(urllib.parse.urlsplit(service.url).netloc)) as connection:
        connection.request("POST", "/readings", body, headers)
        answer = json.load(connection.getresponse())
    assert (answer["accepted"], [each["payload"] for each in answer["rejected"]]) == (1, ["nonsense"])
    assert service.latest(meter, "next-day") == latest_of([reading(meter, 0, 7)])


def test_an_empty_array_is_accepted(service):
    assert service.post([]) == (202, {"accepted": 0, "rejected": []})


def test_history_is_learnt_without_a_forecast(service):
    assert service.post(series("old", range(10_000), history=True)) == (202, {"accepted": 10_000, "rejected": []})
    assert service.latest("old") is None


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("/meters/nobody/next-hour", None, 404),
        ("/meters/%FF/next-hour", None, 404),
        ("/table/", None, 404),
        ("/router/", None, 404),
        ("/readings", None, 405),
        pytest.param("/readings", b" " * (LARGEST_MESSAGE_BYTES + 1), 413, id="too large"),
    ],
)
def test_errors_are_json(service, path, body, status):
    answered, answer = service.request(path, body)
    assert (answered, list(answer)) == (status, ["error"])


def test_the_probes_answer(service):
    assert service.request("/healthz") == service.request("/readyz") == (200, {"status": "ok"})


def test_events_carry_the_messages_of_the_meters_asked_for(service):
    readings = [reading(meter, 0) for meter in ("x/1", "unasked", "é")]
    with service.events("x/1", "é") as some, service.events() as every:
        service.post(readings)
        expected = [*stepped(readings[:1]).values(), *stepped(readings[2:]).values()]
        assert list(islice(some, 4)) == list(zip(["next-hour", "next-day"] * 2, expected, strict=True))
        assert {message["meter"] for _, message in islice(every, 6)} == {"x/1", "unasked", "é"}


def test_a_subscriber_that_does_not_read_is_dropped(service):
    address = urllib.parse.urlsplit(service.url)
    with socket.socket() as slow:
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        slow.connect((address.hostname, address.port))
        slow.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert slow.recv(4096).startswith(b"HTTP/1.1 200")
        # An hour's events are over 4,000 bytes on average. The rest is for the operating system's buffers.
        assert service.post(series("flood", range(2 * BACKLOG_BYTES // 4000)))[0] == 202
        received = 0
        while received < BACKLOG_BYTES and (chunk := slow.recv(2**20)):
            received += len(chunk)
        assert received < BACKLOG_BYTES
