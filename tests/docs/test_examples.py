"""The manual's Python runs, and its messages, settings and tables are ones that Loadstream takes or gives."""

import json
import subprocess
import sys

import jsonschema
import pytest

from stream_app.config.settings import load_settings
from stream_app.messages.schemas import json_schema
from stream_app.web.openapi import openapi
from stream_app.worker.store import commands
from tests.docs.pages import PAGES, blocks_of, pages_with
from tests.running import PATIENCE_SECONDS, ROOT
from tests.spreadsheet import save_loads


def test_every_block_names_a_language_that_is_accounted_for():
    tested, shown = {"sh", "console", "python", "json", "toml"}, {"text", "csv", "yaml", "ini", "promql"}
    assert {language for page in PAGES for language, _ in blocks_of(page)} <= tested | shown


@pytest.mark.parametrize("page", pages_with("python"))
def test_the_python_runs_from_top_to_bottom(page, tmp_path):
    save_loads(tmp_path)
    for name in ("examples", "deploy"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / "page.py").write_text("\n".join(code for _, code in blocks_of(page, "python")))
    run = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    assert run.returncode == 0, run.stderr


def test_the_messages_fit_their_schemas():
    *messages, fleet = (json.loads(code) for _, code in blocks_of("docs/api.md", "json"))
    names = "readings", "weather", "next-hour", "next-day", "next-interval", "extended", "rejected"
    for name, message in zip(names, messages, strict=True):
        jsonschema.validate(message, json_schema(name))
    jsonschema.validate(fleet, {"$ref": "#/components/schemas/FleetPage", "components": openapi()["components"]})


def test_the_command_record_is_one_that_a_worker_takes():
    [(_, code)] = blocks_of("docs/state.md", "json")
    assert commands.decode(code.encode()).action == "remove"


def test_the_configuration_file_overrides_as_described(tmp_path):
    [(_, code)] = blocks_of("docs/settings.md", "toml")
    (tmp_path / "loadstream.toml").write_text(code)
    settings = load_settings({}, tmp_path / "loadstream.toml")
    assert (settings.for_meter("home-1").unit, settings.for_meter("steelworks").unit) == ("kW", "MW")
    assert len(settings.for_meter("steelworks").special_days) == 2
