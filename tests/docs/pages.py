"""The manual's pages, and the code blocks and commands on them."""

import re
from typing import NamedTuple

from tests.running import ROOT

PAGES = sorted(
    str(path.relative_to(ROOT))
    for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.md"))
)

_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class Command(NamedTuple):
    """`output` is what a console block shows below the command."""

    line: str
    output: str = ""


def text_of(page):
    return (ROOT / page).read_text()


def prose_of(page):
    return _BLOCK.sub("", text_of(page))


def blocks_of(page, *languages):
    return [
        (language, code) for language, code in _BLOCK.findall(text_of(page)) if language in languages or not languages
    ]


def pages_with(*languages):
    return [page for page in PAGES if blocks_of(page, *languages)]


def commands_of(page):
    commands = []
    for language, code in blocks_of(page, "sh", "console"):
        code = re.sub(r"\\\n\s*", "", code)
        if language == "sh":
            lines = (re.sub(r"(^|\s+)# .*", "", line) for line in code.splitlines())
            commands += map(Command, filter(None, lines))
        else:
            commands += (Command(*each.split("\n", 1)) for each in re.split(r"^\$ ", code, flags=re.MULTILINE)[1:])
    return commands
