"""What every figure needs: a canvas, labels that stay text, and saving."""

import io
import logging
import sys
from collections.abc import Container
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from distindex.errors import InputError, printable, require

log = logging.getLogger(__name__)


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (9, 4.5), **options: Any
) -> Any:
    """A figure and its axes, as from ``pyplot.subplots``. Plot functions return the figure."""
    pyplot = require("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)
    if "ipykernel" in sys.modules:
        pyplot.close(figure)  # a notebook shows the returned figure; left open, it would show twice
    return figure, axes


def given_axes(given: Any, counts: Container[int], wanted: str) -> tuple[Any, list[Any]]:
    """The figure of a user's `ax`, and that as a list, whose length must be one of `counts`."""
    axes = list(np.ravel(np.asarray(given, object)))
    if not all(hasattr(one, "xaxis") for one in axes):
        raise InputError(f"ax must be {wanted}, not {given!r:.60}")
    if len(axes) not in counts:
        raise InputError(f"ax must be {wanted}, not {len(axes)}")
    return axes[0].figure.figure, axes  # the whole figure, if they lie in a part of one


def one_axes(given: Any) -> tuple[Any, Any]:
    """The user's axes or new ones, after their figure."""
    if given is None:
        figure, axes = new_figure()
    else:
        figure, (axes,) = given_axes(given, [1], "one Matplotlib axes")
    return figure, axes


def _fonts() -> list[Any]:
    """Those in which Matplotlib will look for a label's characters."""
    manager = require("matplotlib.font_manager", "plot")
    paths = []
    for family in manager.FontProperties().get_family():
        with suppress(ValueError):  # it is not installed
            paths.append(manager.findfont(manager.FontProperties(family=[family]), fallback_to_default=False))
    return [manager.get_font(path) for path in paths or [manager.findfont(manager.FontProperties())]]


@cache
def _tell_of_missing_glyphs() -> None:
    log.warning(
        "the plot's font lacks some characters of the labels, so their code points are shown; add a font "
        "that has them to matplotlib.rcParams['font.family']"
    )


def _drawable(label: str) -> list[str]:
    """Each character, or its code point: Matplotlib would draw the same box for all, and warn of each."""
    if label.isascii():
        return list(label)
    fonts = _fonts()
    missing = {one for one in label if not any(font.get_char_index(ord(one)) for font in fonts)}
    if missing:
        _tell_of_missing_glyphs()
    return [ascii(one)[1:-1] if one in missing else one for one in label]


def plain(text: object, width: int = 40) -> str:
    """Users' text as a label that Matplotlib neither typesets nor hides from a legend.

    A long one loses its middle, since names often differ only at one end.
    """
    pieces = _drawable(printable(str(text)))
    widths = np.array([len(piece) for piece in pieces])
    if widths.sum() > width:
        head = np.cumsum(widths).searchsorted(width // 2, "right")
        tail = np.cumsum(widths[::-1]).searchsorted((width - 1) // 2, "right")
        pieces[head : len(pieces) - tail] = ["…"]
    label = "".join(pieces).replace("$", r"\$")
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
