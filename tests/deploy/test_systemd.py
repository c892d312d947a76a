"""The unit, by systemd-analyze, and its command as a real service."""

import shlex
import string
import sys
import tempfile

from tests.deploy.launching import READ_TOKEN, WRITE_TOKEN, from_checkout
from tests.deploy.tools import spoiled, tool
from tests.running import ROOT

TEXT = (ROOT / "deploy/systemd/loadstream.service").read_text()
PROGRAM = "/opt/loadstream/bin/loadstream"


def values(key):
    lines = TEXT.replace("\\\n", " ").splitlines()
    return [line.removeprefix(f"{key}=") for line in lines if line.startswith(f"{key}=")]


def analyze(folder, text, *arguments):
    """`verify` wants the program to exist."""
    (folder / "loadstream.service").write_text(text.replace(PROGRAM, sys.executable))
    return tool("systemd-analyze", *arguments, folder / "loadstream.service")


def test_systemd_has_no_complaint_but_does_have_one_about_a_misspelt_copy(tmp_path):
    # Without this flag, it exits with 0 for a key that it ignores.
    verify = ("verify", "--recursive-errors=no")
    assert analyze(tmp_path, TEXT, *verify) == (0, "")
    status, output = analyze(tmp_path, spoiled(TEXT, "KillMode", "KillMood"), *verify)
    assert status
    assert "KillMood" in output


def test_systemd_rates_its_exposure_at_most_two_of_ten_but_not_without_its_filter(tmp_path):
    rating = ("security", "--offline=true", "--threshold=20")
    status, output = analyze(tmp_path, TEXT, *rating)
    assert status == 0, output
    assert analyze(tmp_path, spoiled(TEXT, "SystemCallFilter=@system-service", ""), *rating)[0]


def test_its_command_serves_with_the_credentials_and_keeps_its_state(tmp_path):
    state, credentials, config = tmp_path / "state", tmp_path / "credentials", tmp_path / "loadstream.toml"
    for folder in (state, credentials):
        folder.mkdir()
    config.write_text('unit = "MW"')
    for name, source in (value.split(":") for value in values("LoadCredential")):
        token = {"/etc/loadstream/read-token": READ_TOKEN, "/etc/loadstream/write-token": WRITE_TOKEN}[source]
        (credentials / name).write_text(f"{token}\n")
    [line] = values("ExecStart")
    line = string.Template(line).substitute(STATE_DIRECTORY=state, CREDENTIALS_DIRECTORY=credentials)
    program, *arguments = shlex.split(line.replace("/etc/loadstream", str(tmp_path)))
    assert program == PROGRAM
    assert dict(value.split("=") for value in values("Environment")) == {
        "NUMBA_CACHE_DIR": f"/var/cache/{values('CacheDirectory')[0]}",
        "TMPDIR": f"/run/{values('RuntimeDirectory')[0]}",
    }
    # pytest's folder may be too long a path for a socket.
    with tempfile.TemporaryDirectory() as runtime, from_checkout(arguments, {"TMPDIR": runtime}) as service:
        service.await_ready()
        reading = {"meter": "feeder-7", "timestamp": "2024-01-01T00:00:00Z", "load": 41.2}
        assert [service.get("/readings", token, body=reading)[0] for token in (None, WRITE_TOKEN)] == [401, 202]
        assert service.json("/meters/feeder-7/next-hour", READ_TOKEN)["unit"] == "MW"
        assert (state / "address").read_text().startswith(f"unix://{runtime}/")
        assert service.stop() == 0
