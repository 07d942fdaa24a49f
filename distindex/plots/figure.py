"""What every figure needs: a canvas, labels that stay text, and saving."""

import io
import sys
from typing import Any

from distindex.errors import InputError, printable, require


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (9, 4.5), **options: Any
) -> Any:
    """A figure and its axes, as from ``pyplot.subplots``. Plot functions return the figure."""
    pyplot = require("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)
    if "ipykernel" in sys.modules:
        pyplot.close(figure)  # a notebook shows the returned figure; left open, it would show twice
    return figure, axes


def plain(text: object, width: int = 40) -> str:
    """Users' text as a label that Matplotlib neither typesets nor hides from a legend."""
    label = printable(str(text))
    label = (label if len(label) <= width else label[: width - 1] + "…").replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def render(figure: Any, name: str) -> bytes:
    """The figure as a file of the type that `name` ends in."""
    suffix = name.rpartition(".")[2].lower()
    if suffix not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise InputError(f"cannot save a plot as {name}; use .png, .svg, .pdf or .jpg")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix, dpi=120)
    require("matplotlib.pyplot", "plot").close(figure)
    return buffer.getvalue()
