"""The manual's pages, and the blocks of code in them."""

import re
import shlex
from pathlib import Path
from string import Template
from typing import NamedTuple

REPO = Path(__file__).parent.parent
DOCS = REPO / "docs"
TUTORIAL = DOCS / "tutorial.md"

_BLOCK = re.compile(r"^```([^\n]*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    language: str
    code: str
    output: str  # what a block of text right after it says that it prints


def blocks(page, *languages):
    found = map(Block._make, _BLOCK.findall(page.read_text()))
    return [block for block in found if block.language in languages]


def commands(script):
    """The arguments of each ``distindex`` command in a shell script, with its variables filled in."""
    variables = dict(re.findall(r"^(\w+)=(\S+)$", script, re.MULTILINE))
    lines = Template(script.replace("\\\n", " ")).safe_substitute(variables)
    return [shlex.split(line, comments=True) for line in re.findall(r"^distindex (.*)", lines, re.MULTILINE)]
