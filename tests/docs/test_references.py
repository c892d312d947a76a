"""What the manual points to exists, and what exists is in the manual."""

import re

import pytest

from stream_app.cli.main import COMMANDS
from stream_app.config.alert_kinds import ALERT_KINDS
from stream_app.config.settings import SECTIONS
from tests.docs.pages import PAGES, prose_of, text_of
from tests.running import ROOT


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
        name, _, anchor = target.partition("#")
        path = (ROOT / page).parent / name if name else ROOT / page
        assert path.exists(), target
        assert not anchor or anchor in anchors_of(path), target


@pytest.mark.parametrize("page", PAGES)
def test_the_source_files_that_are_named_exist(page):
    folders = "|".join(path.name for path in (*ROOT.iterdir(), *ROOT.glob("stream_app/*")) if path.is_dir())
    for name in re.findall(rf"(?<=[` ])(?!\.|loadstream-data)(?:{folders})/\w[\w./-]*[\w/]", text_of(page)):
        assert (ROOT / name).exists() or (ROOT / "stream_app" / name).exists(), name


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\((docs/[^)#]+)", text_of("README.md")))
    assert {page for page in PAGES if re.fullmatch(r"docs/\w+\.md", page)} <= linked


def test_every_command_and_setting_is_in_the_manual():
    manual = "".join(map(text_of, PAGES))
    assert [name for name in COMMANDS if f"loadstream {name}" not in manual] == []
    names = [name for section in SECTIONS for name in section.__struct_fields__]
    assert [name for name in names if f"`{name}" not in manual and f"--{name.replace('_', '-')}" not in manual] == []


def test_the_webhook_can_be_narrowed_to_every_kind_of_alert_in_the_manual():
    table = text_of("docs/api.md").partition("## Alerts")[2].partition("\n## ")[0].partition("|---|---|")[2]
    first_cells = "".join(re.findall(r"^\| (.+?) \|", table, re.MULTILINE))
    assert set(re.findall(r"`(.+?)`", first_cells)) == set(ALERT_KINDS)
