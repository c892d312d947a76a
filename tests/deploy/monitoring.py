"""What Prometheus's and Grafana's files name."""

import json
import re

import yaml

from tests.deploy.compose import SERVICES, mounted

PROMETHEUS_FILE = mounted("prometheus", re.search(r"--config\.file=(\S+)", SERVICES["prometheus"]["command"][0])[1])
PROMETHEUS = yaml.safe_load(PROMETHEUS_FILE.read_text())
[JOB] = PROMETHEUS["scrape_configs"]
[RULES_FILE] = [PROMETHEUS_FILE.parent / name for name in PROMETHEUS["rule_files"]]
RULES = [rule for group in yaml.safe_load(RULES_FILE.read_text())["groups"] for rule in group["rules"]]


def _provisioned(kind):
    [path] = mounted("grafana", f"/etc/grafana/provisioning/{kind}").iterdir()
    return yaml.safe_load(path.read_text())


SOURCES = {source["type"]: source for source in _provisioned("datasources")["datasources"]}
API = SOURCES["yesoreyeram-infinity-datasource"]
[_provider] = _provisioned("dashboards")["providers"]
DASHBOARDS = {
    path.stem: json.loads(path.read_text()) for path in mounted("grafana", _provider["options"]["path"]).iterdir()
}


def targets(source):
    """Every query that the dashboards' panels and variables put to the data source."""
    found = []
    for dashboard in DASHBOARDS.values():
        for part in dashboard["panels"] + dashboard["templating"]["list"]:
            if part.get("datasource", {}).get("uid") == source["uid"]:
                found += part.get("targets") or [part["query"]["infinityQuery"]]
    assert found
    return found


def queries():
    """Each PromQL expression of the rules and dashboards, with the labels that its text or legend shows."""
    for rule in RULES:
        yield rule["expr"], re.findall(r"\$labels\.(\w+)", str(rule["annotations"]))
    for target in targets(SOURCES["prometheus"]):
        yield target["expr"].replace("$__rate_interval", "1m"), re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
