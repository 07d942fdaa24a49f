"""Keeps autodoc from listing a field a second time when its class's docstring describes it."""

import inspect
import re
import sys
from typing import Any

from sphinx.application import Sphinx


def described_fields(owner: type) -> set[str]:
    """The names in the Attributes section of a NumPy-style docstring, where one line may have several."""
    section = (inspect.getdoc(owner) or "").partition("Attributes\n----------\n")[2].partition("\n\n")[0]
    return {
        name for names in re.findall(r"^\w+(?:, \w+)*", section, re.MULTILINE) for name in names.split(", ")
    }


def skip_described(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    document = app.env.current_document
    owner = getattr(sys.modules[document.autodoc_module], document.autodoc_class)
    return True if name in described_fields(owner) else None  # None leaves the choice to autodoc


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-skip-member", skip_described)
    return {"parallel_read_safe": True}
