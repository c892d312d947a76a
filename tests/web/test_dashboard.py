"""The dashboard in real Chromium. The tests share one service, so each has meters of its own."""

import contextlib
import csv
import datetime as dt
import json
import math
import re
import shlex
import socket
import socketserver
import threading
import urllib.parse

import pytest
from playwright.sync_api import expect

from tests.browsing import chromium
from tests.running import embedded

TOKEN = "the-token-for-reading"
MARKUP = "<img src=x onerror=alert(1)>/é"
# Midnight in Seoul, on a Monday that is a public holiday there.
START = dt.datetime(2025, 3, 2, 15, tzinfo=dt.UTC)
PATIENCE_MS = 60_000
# The pixels of the load chart that have the light theme's colour for actual loads, as [x, y].
ACTUAL_PIXELS = """() => {
    const canvas = document.querySelector("#chart canvas");
    const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = [];
    for (let at = 0; at < data.length; at += 4) {
        if (data[at + 3] > 200 && data[at + 2] < 60) found.push([(at / 4) % width, Math.floor(at / 4 / width)]);
    }
    return found;
}"""

expect.set_options(timeout=PATIENCE_MS)


def send(service, meter, hours, load=lambda hour: 100 + 20 * math.sin(math.tau * hour / 24), **fields):
    stamps = {hour: (START + dt.timedelta(hours=hour)).isoformat() for hour in hours}
    readings = [{"meter": meter, "timestamp": stamp, "load": load(hour), **fields} for hour, stamp in stamps.items()]
    assert service.post(readings) == (202, {"accepted": len(readings), "rejected": []})


def link(url, **place):
    return f"{url}/#{urllib.parse.urlencode(place)}"


@contextlib.contextmanager
def visit(browser, url, signed_in=True):
    """A page in a zone far from the meters'. It may not throw, break its policy or ask another host."""
    with browser.new_context(timezone_id="America/Los_Angeles", color_scheme="light") as context:
        context.set_default_timeout(PATIENCE_MS)
        page, wrongs = context.new_page(), []
        page.on("pageerror", wrongs.append)
        page.on("dialog", lambda dialog: (wrongs.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: re.search("Content.Security|Trusted", line.text) and wrongs.append(line.text))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or wrongs.append(request.url))
        if signed_in:
            assert context.request.post(f"{url}/session", headers={"Authorization": f"Bearer {TOKEN}"}).ok
        yield page
    assert not wrongs


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    """Its `first_command` is what the page advised while there were no meters."""
    folder = tmp_path_factory.mktemp("dashboard")
    (folder / "token").write_text(TOKEN)
    meters = "--profile", "light", "--timezone", "Asia/Seoul", "--holidays", "KR", "--unit", "MW"
    with embedded(folder / "data", *meters, "--read-token-file", folder / "token", "--allow-anonymous") as service:
        with visit(browser, service.url) as page:
            page.goto(service.url)
            expect(page.get_by_role("heading", name="No meters yet")).to_be_visible()
            service.first_command = page.locator("#first-reading").inner_text()
        yield service


@pytest.fixture
def page(browser, service):
    with visit(browser, service.url) as page:
        yield page


def test_the_empty_page_shows_a_first_reading_that_works(service, page):
    program, url, flag, body = shlex.split(service.first_command.replace("\\\n", ""))
    assert (program, url, flag) == ("curl", f"{service.url}/readings", "-d")
    page.goto(link(service.url, meter=json.loads(body)["meter"]))
    expect(page.get_by_role("heading", name="No such meter")).to_be_visible()
    assert service.post(body.encode())[0] == 202
    expect(page.locator("#figures")).to_contain_text("Latest load41.20 MW")


def test_a_link_leads_to_a_chart_that_moves_with_each_reading(service, page):
    send(service, "moving", range(30))
    page.goto(link(service.url, search="moving"))
    page.get_by_role("link", name="moving").click()
    expect(page.locator("#issued")).to_have_text("Issued Tue 4 Mar 2025, 06:00 (Asia/Seoul)")
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#simulated")).to_be_hidden()
    end_x, end_y = max(page.evaluate(ACTUAL_PIXELS))
    send(service, "moving", [30], lambda _: 101.5)
    expect(page.locator("#readout")).to_contain_text("Tue 4 Mar 06:00Actual 101.5")
    new_x, new_y = max(page.evaluate(ACTUAL_PIXELS))
    assert new_x > end_x
    assert new_y > end_y


def test_warnings_are_shown_in_the_fleet_and_on_the_meter_in_place_of_ok(service, page):
    send(service, "doubtful", range(400), temperature=-9999)
    page.goto(link(service.url, search="doubtful"))
    expect(page.locator("#meters .badge")).to_have_text(["Implausible weather", "Outdated"])
    page.locator("#meters").get_by_role("link", name="doubtful").click()
    expect(page.locator("#meter-status .badge")).to_have_text(["Implausible weather", "Outdated"])
    expect(page.locator("#status-note")).to_contain_text("The latest forecast is for an hour that is over")
    expect(page.locator("#meter-alerts")).to_contain_text("°C and not °F")


def test_markup_in_an_id_is_shown_as_text(service, page):
    send(service, MARKUP, range(3))
    send(service, MARKUP, [3], quality="bad")
    policy = page.goto(link(service.url, search="<img")).headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    expect(page.locator("#meters tbody th")).to_have_text([MARKUP])
    page.locator("#fleet-alerts").get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page).to_have_title(f"{MARKUP} · Loadstream")
    expect(page.locator("#readout")).to_contain_text("Screened out bad quality")
    expect(page.locator("main img")).to_have_count(0)


def test_an_id_like_a_formula_stays_text_in_the_download(service, page):
    send(service, "=1+1", range(3), lambda hour: -5.0 - hour)
    page.goto(link(service.url, meter="=1+1"))
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert {row["meter"] for row in rows} == {"'=1+1"}
    assert [row["load"] for row in rows[:3]] == ["-5.0", "-6.0", "-7.0"]


def test_the_fleet_is_searched_paged_and_sorted(service, page):
    stamp = START.isoformat()
    service.post([{"meter": f"row-{number:02}", "timestamp": stamp, "load": number + 1} for number in range(52)])
    page.goto(service.url)
    expect(page.get_by_role("heading", name="Meters", exact=True)).to_be_focused()
    page.keyboard.type("/ROW-")
    expect(page.locator("#pages span")).to_have_text("1–50 of 52")
    page.get_by_role("link", name="Next", exact=True).click()
    expect(page.locator("#meters tbody th")).to_have_text(["row-50", "row-51"])
    page.get_by_role("link", name="Latest load").click()
    expect(page.locator("#meters tbody tr").first).to_contain_text("row-51WarmingOutdated52.00 MW")
    page.get_by_role("link", name="Fallback").click()
    expect(page.locator("#pages span")).to_have_text("No meter matches.")


def test_the_keyboard_steps_through_the_hours_and_goes_back(service, page):
    send(service, "simulated-keys", range(5), lambda hour: 100 + hour, temperature=3.5)
    page.goto(link(service.url, search="simulated-keys"))
    page.get_by_role("link", name="simulated-keys").press("Enter")
    # Unlike a click, a key press does not wait for its target to be shown.
    expect(page.locator("#readout")).to_contain_text("Mon 3 Mar 04:00Actual 104.0")
    page.locator("#chart").press("ArrowLeft")
    expect(page.locator("#readout")).to_contain_text(re.compile("Mon 3 Mar 03:00Actual 103.0.*3.5 °C"))
    page.keyboard.press("End")
    expect(page.locator("#readout")).to_contain_text(re.compile(r"Tue 4 Mar 23:00Actual –.*90% band \S+ to \S+"))
    expect(page.get_by_text("Simulated data")).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.get_by_role("searchbox")).to_have_value("simulated-keys")


def test_a_narrow_screen_needs_no_sideways_scrolling_and_the_theme_is_kept(service, page):
    meter = "narrow" * 40
    send(service, meter, range(30))
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(link(service.url, search="narrow"))
    expect(page.get_by_role("link", name=meter)).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.get_by_role("link", name=meter).click()
    expect(page.locator("#readout")).to_contain_text("Actual")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.get_by_role("button", name="Dark").click()
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "dark")


def test_the_read_token_signs_in(browser, service):
    send(service, "guarded", range(2))
    with visit(browser, service.url, signed_in=False) as page:
        page.goto(link(service.url, meter="guarded"))
        page.get_by_label("Read token").fill("not-the-token-at-all")
        page.keyboard.press("Enter")
        expect(page.get_by_text("That is not the read token.")).to_be_visible()
        page.get_by_label("Read token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", name="guarded")).to_be_visible()
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


class Relay(socketserver.ThreadingTCPServer):
    """A way to the service that can be cut."""

    daemon_threads = True

    def __init__(self, url):
        super().__init__(("127.0.0.1", 0), None)
        self.url, self.is_cut = f"http://127.0.0.1:{self.server_address[1]}", False
        self._port, self._peers = urllib.parse.urlsplit(url).port, []

    def finish_request(self, peer, _):
        self._peers.append(peer)
        if not self.is_cut:
            with socket.create_connection(("127.0.0.1", self._port)) as service:
                threading.Thread(target=self._copy, args=(service, peer), daemon=True).start()
                self._copy(peer, service)

    def cut(self):
        self.is_cut = True
        for peer in self._peers:
            with contextlib.suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)

    @staticmethod
    def _copy(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def relay(service):
    with Relay(service.url) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.05,), daemon=True).start()
        yield relay
        relay.shutdown()


def test_a_lost_connection_is_shown_and_what_was_missed_is_caught_up(service, relay, page):
    send(service, "cut-off", range(2))
    page.goto(link(relay.url, meter="cut-off"))
    expect(page.locator("#connection")).to_have_text("Live")
    relay.cut()
    expect(page.get_by_text("The connection to the service is lost")).to_be_visible()
    send(service, "cut-off", [2])
    relay.is_cut = False
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#trouble")).to_be_hidden()
    expect(page.locator("#issued")).to_contain_text("03:00")
