"""The dashboards against Grafana's own types, and its provisioning against the Compose file."""

import json
from urllib.parse import urlsplit

import pytest
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from tests.deploy import compose
from tests.deploy.compose import SERVICES
from tests.deploy.monitoring import API, DASHBOARDS, SOURCES
from tests.deploy.tools import spoiled


def unknown_keys(dashboard):
    """Those that are lost on the way through the types."""

    def lost(ours, theirs):
        if isinstance(ours, list):
            return [key for pair in zip(ours, theirs, strict=True) for key in lost(*pair)]
        if isinstance(ours, dict):
            given = {key: value for key, value in ours.items() if value is not None}
            return [name for key in given for name in (lost(given[key], theirs[key]) if key in theirs else [key])]
        return []

    register_default_plugins()
    typed = Dashboard.from_json(json.loads(json.dumps(dashboard)))
    return lost(dashboard, json.loads(json.dumps(typed, cls=JSONEncoder)))


@pytest.mark.parametrize("name", ["forecasts", "operations"])
def test_grafana_s_types_know_every_key_but_not_a_misspelt_one(name):
    assert unknown_keys(DASHBOARDS[name]) == []
    for key in ("gridPos", "showPoints", "reduceOptions"):
        assert unknown_keys(json.loads(spoiled(json.dumps(DASHBOARDS[name]), key, "misspelt"))) == ["misspelt"]


@pytest.mark.parametrize("name", DASHBOARDS)
def test_panels_use_provisioned_sources_style_their_own_fields_and_do_not_overlap(name):
    cells = []
    for panel in DASHBOARDS[name]["panels"]:
        assert panel["datasource"]["uid"] == SOURCES[panel["datasource"]["type"]]["uid"]
        fields = {column["text"] for target in panel["targets"] for column in target.get("columns", ())}
        assert {override["matcher"]["options"] for override in panel["fieldConfig"]["overrides"]} <= fields
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells += [(column, row) for column in range(x, x + width) for row in range(y, y + height)]
    assert len(cells) == len(set(cells))
    assert max(cells)[0] == 23


def test_the_sources_name_services_of_the_compose_file_and_the_plugin_is_installed():
    for address in (urlsplit(source["url"]) for source in SOURCES.values()):
        assert SERVICES[address.hostname]["ports"][0].endswith(f":{address.port}")
    variables = SERVICES["grafana"]["environment"]
    assert variables["GF_PLUGINS_PREINSTALL_SYNC"].split("@")[0] == API["type"]
    assert API["jsonData"]["allowedHosts"] == [API["url"]]
    assert compose.mounted("grafana", variables["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]).stem in DASHBOARDS
