"""A local stand-in for Open-Meteo, written from its documentation, with made-up weather and faults to switch on.

python -m tests.fetching.server --port 8099
"""

import argparse
import contextlib
import datetime as dt
import json
import re
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import numpy as np

HOUR, DAY = 3600, 86_400
# Of the day on which the tests began.
NOON = int(time.time()) // DAY * DAY + DAY // 2
WIND_UNITS = {"kmh": ("km/h", 3.6), "ms": ("m/s", 1.0), "mph": ("mp/h", 2.23694), "kn": ("kn", 1.94384)}
# A forecast made N days ahead is too warm by N times this, so a test can tell which one it has.
ERROR_PER_DAY = 0.5
PREVIOUS_RUNS_FROM = dt.datetime(2024, 1, 1, tzinfo=dt.UTC).timestamp()


def spells(seconds, seed):
    """Slow swings from about -1 to 1, which no calendar can predict."""
    days = np.asarray(seconds) / DAY
    return sum(np.sin(2 * np.pi * days / period + seed * period) for period in (2.3, 3.7, 5.9, 11.3)) / 2.5


def sun_height(longitude, seconds):
    return -np.cos(2 * np.pi * (np.asarray(seconds) / DAY + longitude / 360))


def temperature(latitude, longitude, seconds):
    return 20 - abs(latitude) / 4 + 3 * sun_height(longitude, seconds) + 6 * spells(seconds, 1)


def humidity(latitude, longitude, seconds):
    return 60 + 20 * spells(seconds, 2)


def wind(latitude, longitude, seconds):
    """At 100 m, in m/s."""
    return 8 + 4 * spells(seconds, 3)


def irradiance(latitude, longitude, starts):
    """The mean of the hours that begin at `starts`."""
    middles = np.asarray(starts) + HOUR / 2
    return np.maximum(sun_height(longitude, middles), 0) * (500 + 250 * spells(middles, 4))


VARIABLES = {
    "temperature_2m": ("°C", temperature),
    "relative_humidity_2m": ("%", humidity),
    "wind_speed_100m": ("wind", wind),
    "wind_speed_10m": ("wind", lambda *where_and_when: 0.7 * wind(*where_and_when)),
    "shortwave_radiation": ("W/m²", lambda latitude, longitude, ends: irradiance(latitude, longitude, ends - HOUR)),
}


class Seen(NamedTuple):
    path: str
    query: dict
    headers: dict


class RefusedError(Exception):
    """Its arguments are the status and the reason."""


class Provider(ThreadingHTTPServer):
    """Use it in a `with`. Its attributes are the switches, and `requests` lists what it was asked."""

    daemon_threads = True

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        # One for each of the next requests, and then `fault` for all: (status, reason), "cut", "hang" or a URL.
        self.faults, self.fault = [], None
        self.key = None
        # False for the smallest plan, which has neither the archive nor previous runs.
        self.has_archive = True
        self.ignored_parameters = set()
        self.bad_latitudes = set()
        # Called with a variable's name, the stamps and the values, which it may change.
        self.tamper = lambda name, stamps, values: None
        self.limits = {"Minutely": (60, 600), "Hourly": (HOUR, 5000), "Daily": (DAY, 10_000)}
        self.calls = Counter()
        self.closing = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def asked(self, path):
        return [each.query for each in self.requests if each.path == path]

    def answer(self, path, query, key):
        query = {name: value for name, value in query.items() if name not in self.ignored_parameters}
        names = query.get("hourly", "").split(",")
        is_previous = any("_previous_day" in name for name in names)
        if path not in ("/v1/forecast", "/v1/archive"):
            raise RefusedError(404, "Not Found")
        if self.key and key != self.key:
            raise RefusedError(400, f"The API key {key} is invalid") if key else RefusedError(401, "API key required")
        if not self.has_archive and (is_previous or path == "/v1/archive"):
            raise RefusedError(403, "This plan does not cover the endpoint")
        for word, (seconds, limit) in self.limits.items():
            if not self.key and self.calls[word, time.time() // seconds] >= limit:
                raise RefusedError(429, f"{word} API request limit exceeded")
        try:
            places = list(zip(*(map(float, query[each].split(",")) for each in ("latitude", "longitude")), strict=True))
            stamps = stamps_of(query, path, is_previous)
        except (KeyError, ValueError) as error:
            raise RefusedError(400, f"Bad parameter: {error}") from None
        if len(places) > 1000 or any(abs(north) > 90 or abs(east) > 180 for north, east in places):
            raise RefusedError(400, "Bad coordinates")
        if any(north in self.bad_latitudes for north, _ in places):
            raise RefusedError(400, "No data is available for this location")
        self.charge(len(places) * max(1, len(names) / 10, len(names) / 10 * len(stamps) / 24 / 14))
        answers = [self.location(place, names, stamps, query, path) for place in places]
        for number, each in enumerate(answers[1:], 1):
            each["location_id"] = number
        return answers if len(answers) > 1 else answers[0]

    def charge(self, cost):
        for word, (seconds, _) in self.limits.items():
            self.calls[word, time.time() // seconds] += cost

    def location(self, place, names, stamps, query, path):
        is_unix = query.get("timeformat") == "unixtime"
        times = stamps.tolist() if is_unix else np.datetime_as_string(stamps.astype("datetime64[s]"), "m").tolist()
        hourly, units = {"time": times}, {"time": "unixtime" if is_unix else "iso8601"}
        for name in names:
            variable, lead = re.fullmatch(r"(.*?)(?:_previous_day([1-7]))?", name).groups()
            if variable not in VARIABLES:
                raise RefusedError(400, f"Unknown variable {name}")
            unit, function = VARIABLES[variable]
            unit, factor = WIND_UNITS[query.get("wind_speed_unit", "kmh")] if unit == "wind" else (unit, 1)
            values = factor * function(*place, stamps)
            if lead:
                values += ERROR_PER_DAY * int(lead) * (variable == "temperature_2m")
                values[stamps < PREVIOUS_RUNS_FROM] = np.nan
            if path == "/v1/archive":
                values[stamps > time.time() - 5 * DAY] = np.nan
            self.tamper(name, stamps, values)
            hourly[name], units[name] = [None if each != each else each for each in values.round(2).tolist()], unit
        cell = {"latitude": round(place[0] * 16) / 16, "longitude": round(place[1] * 16) / 16}
        zone = {"utc_offset_seconds": 0, "timezone": "GMT", "timezone_abbreviation": "GMT"}
        return {**cell, "generationtime_ms": 0.1, **zone, "hourly_units": units, "hourly": hourly}


def stamps_of(query, path, is_previous):
    """Both ends of a range are included."""

    def second(text):
        return int(dt.datetime.fromisoformat(text).replace(tzinfo=dt.UTC).timestamp())

    now = int(time.time())
    midnight, hour = now - now % DAY, now - now % HOUR
    is_relative = any(name.startswith(("past_", "forecast_")) for name in query)
    if is_relative and any(name.startswith(("start_", "end_")) for name in query):
        raise ValueError("a start and an end exclude past and forecast days or hours")
    if "start_date" in query:
        first, last = second(query["start_date"]), second(query["end_date"]) + 23 * HOUR
    elif "start_hour" in query:
        first, last = second(query["start_hour"]), second(query["end_hour"])
    elif "forecast_hours" in query:
        first, last = hour - int(query.get("past_hours", 0)) * HOUR, hour + (int(query["forecast_hours"]) - 1) * HOUR
    else:
        first = midnight - int(query.get("past_days", 0)) * DAY
        last = midnight + int(query.get("forecast_days", 7)) * DAY - HOUR
    earliest, end = second("2016-01-01") if is_previous else midnight - 93 * DAY, midnight + 16 * DAY
    if path == "/v1/archive":
        earliest, end = second("1940-01-01"), midnight + DAY
    if not earliest <= first <= last < end:
        raise ValueError("the dates are out of the allowed range")
    return np.arange(first, last + 1, HOUR)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        provider, url = self.server, urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        query = dict(parse_qsl(url.query) + parse_qsl(form))
        provider.requests.append(Seen(url.path, query, dict(self.headers)))
        fault = provider.faults.pop(0) if provider.faults else provider.fault
        if fault == "hang":
            provider.closing.wait()
            return
        if isinstance(fault, str) and fault != "cut":
            self.send(302, b"", Location=fault + self.path)
            return
        try:
            if isinstance(fault, tuple):
                raise RefusedError(*fault)
            body = json.dumps(provider.answer(url.path, query, self.headers.get("X-Api-Key") or query.get("apikey")))
        except RefusedError as error:
            provider.charge(1)
            self.send(error.args[0], json.dumps({"error": True, "reason": error.args[1]}).encode())
        else:
            body = body[: len(body) // 2] + "Unexpected error while streaming data: timeout" if fault else body
            self.send(200, body.encode())

    do_POST = do_GET

    def send(self, status, body, **headers):
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            for name, value in {"Content-Type": "application/json", "Content-Length": len(body), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *arguments):
        """`requests` has them."""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=8099)
    parser.add_argument("--key", help="Ask for this key.")
    parser.add_argument("--no-archive", action="store_true", help="Refuse the archive and previous runs.")
    parser.add_argument("--fault", help="Answer every request with this status, or with cut or hang.")
    options = parser.parse_args()
    with Provider(options.port) as server, contextlib.suppress(KeyboardInterrupt):
        server.key, server.has_archive = options.key, not options.no_archive
        is_status = options.fault and options.fault.isdigit()
        server.fault = (int(options.fault), "Switched on by --fault") if is_status else options.fault
        print(f"Give --weather-url {server.url}", flush=True)
        server.closing.wait()
