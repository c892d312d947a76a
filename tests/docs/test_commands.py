"""Every command in the manual is run, or else is listed here with the reason, and checked as far as it can be."""

import importlib.util
import re
import shlex

import click
import pytest

from stream_app.cli.main import loadstream
from tests.docs.pages import PAGES, commands_of, prose_of
from tests.docs.terminal import Terminal
from tests.running import ROOT
from tests.spreadsheet import save_loads

RUN = r"loadstream |curl |export "
NOT_RUN = {
    r"make |source \.venv|.*\bpytest\b|export LOADSTREAM_TEST_": "it is how these tests are started",
    r".*\bpip install\b|python3 -m venv": "tests/release installs",
    r".*-m benchmarks\.": "it takes minutes, and other people's data",
    r"docker |kubectl |telegraf ": "tests/deploy checks their files",
    r"systemctl |useradd |.*/(opt|etc)/": "it changes the system; tests/deploy runs the unit's command",
    r".*\.example:": "the host is made up; tests/access signs in to a real broker",
}


def is_excused(line):
    return any(re.match(start, line) for start in NOT_RUN)


def is_run(line):
    return re.match(RUN, line) and not is_excused(line)


def lines_of(page):
    """Those in blocks, and those in the text."""
    return [each.line for each in commands_of(page)] + re.findall(r"`([^`]+)`", prose_of(page))


def await_watchers(terminal):
    for job in terminal.jobs:
        if job.line.startswith("loadstream watch"):
            job.await_saying("next-day")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(is_run(line) and not line.startswith("export") for line, _ in commands_of(page))],
)
def test_the_commands_work_in_their_order_and_print_what_is_shown(page, tmp_path, kafka, redis_url, prefix):
    save_loads(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    commands = [each for each in commands_of(page) if is_run(each.line)]
    with Terminal(tmp_path, kafka, redis_url, prefix) as terminal:
        if commands[0].line.startswith("loadstream meters"):
            terminal.type(f"loadstream meters import {ROOT}/tests/stored/v1/meters.export")
        for line, output in commands:
            # A worker that is stopped leaves a long replay to its successor.
            if line.startswith("loadstream run"):
                await_watchers(terminal)
            job = terminal.type(line)
            # An event stream's ids differ from run to run.
            if output and not line.startswith("curl -N"):
                assert job.out.strip() == output.strip(), line
            assert not job.out.startswith('{"error"'), line
        await_watchers(terminal)


def test_no_command_is_passed_over_without_a_reason():
    lines = (each.line for page in PAGES for each in commands_of(page))
    assert [line for line in lines if not is_run(line) and not is_excused(line)] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_flags_targets_and_modules_that_are_named_exist(page):
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for line in lines_of(page):
        if found := re.match(r"make ([a-z-]+)", line):
            assert found[1] in targets, line
        if found := re.search(r"python -m ([\w.]+)", line):
            assert importlib.util.find_spec(found[1]), line
        if found := re.search(r"(?:^|/bin/|exec (?:-T )?api )(loadstream .*)", line):
            assert not unknown_words(found[1]), line


def test_an_unknown_command_or_flag_is_noticed():
    assert unknown_words("loadstream forecast loads.csv --timezone UTC --speed 2") == ["--speed"]
    assert unknown_words("loadstream meters forget m") == ["forget"]


def unknown_words(line):
    command, words = loadstream, shlex.split(line.partition(" | ")[0])[1:]
    while isinstance(command, click.Group) and words and not words[0].startswith("-"):
        name = words.pop(0)
        if not (command := command.get_command(click.Context(command), name)):
            return [name]
    options = command.get_params(click.Context(command))
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    return [word for word in words if word.startswith("--") and word not in flags]
