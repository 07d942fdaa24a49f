"""Keeps autodoc from listing a field a second time when its class's docstring describes it."""

import inspect
import re
import sys
from dataclasses import is_dataclass
from typing import Any

from sphinx.application import Sphinx


def named_in(owner: type, heading: str) -> set[str]:
    """The names in one section of a NumPy-style docstring, where a line may have several."""
    section = (inspect.getdoc(owner) or "").partition(f"{heading}\n----------\n")[2].partition("\n\n")[0]
    lines = re.findall(r"^\w+(?:, \w+)*", section, re.MULTILINE)
    return {name for line in lines for name in line.split(", ")}


def described_fields(owner: type) -> set[str]:
    """A dataclass's parameters are its fields too."""
    return named_in(owner, "Attributes") | (named_in(owner, "Parameters") if is_dataclass(owner) else set())


def skip_described(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    document = app.env.current_document
    owner = getattr(sys.modules[document.autodoc_module], document.autodoc_class)
    return True if name in described_fields(owner) else None  # None leaves the choice to autodoc


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-skip-member", skip_described)
    return {"parallel_read_safe": True}
