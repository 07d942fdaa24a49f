"""What all plots share: a new figure or the user's axes, a panel for each channel, safe labels, saving."""

import io
import logging
import sys
from collections.abc import Container, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from distindex.errors import InputError, printable, require

log = logging.getLogger(__name__)

#: In inches.
_WIDTH = 9
_LEGEND_ROW = 0.2
#: How many characters of a legend fit across a figure, and how many an entry's handle takes.
_LEGEND_CHARACTERS = 125
_HANDLE_CHARACTERS = 8
_MOST_LEGEND_COLUMNS = 4
#: The name and the style of the rings on values that a build's `fill` made up.
FILLED = "filled"
RING: dict[str, Any] = {"s": 12, "facecolors": "white", "linewidths": 0.8, "zorder": 4}


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (9, 4.5), **options: Any
) -> Any:
    """Return a figure and its axes, as ``pyplot.subplots`` does."""
    pyplot = require("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)
    if "ipykernel" in sys.modules:
        pyplot.close(figure)  # a notebook shows the returned figure; left open, it would show twice
    return figure, axes


def given_axes(ax: Any, counts: Container[int], wanted: str) -> tuple[Any, list[Any]]:
    """Return the figure of a user's `ax`, and `ax` as a list.

    Its length must be in `counts`; `wanted` says so in the error.
    """
    axes = list(np.ravel(np.asarray(ax, object)))
    if not all(hasattr(one, "xaxis") for one in axes):
        raise InputError(f"ax must be {wanted}, not {ax!r:.60}")
    if len(axes) not in counts:
        raise InputError(f"ax must be {wanted}, not {len(axes)}")
    return axes[0].figure.figure, axes  # the root figure, if they are in a subfigure


def one_axes(ax: Any) -> tuple[Any, Any]:
    """Return a figure and one axes: the user's `ax`, or new ones if that is None."""
    if ax is None:
        figure, axes = new_figure()
    else:
        figure, (axes,) = given_axes(ax, [1], "one Matplotlib axes")
    return figure, axes


def value_unit(normalized: bool | str) -> str:
    """Name what is drawn under a normalisation: True, False or "mean"."""
    return "value less its mean" if normalized == "mean" else "z-normalised value" if normalized else "value"


class Panels(NamedTuple):
    """The axes that a plot is drawn in, one for each channel."""

    figure: Any
    axes: list[Any]
    channels: Sequence[str]
    owns_figure: bool  # it was made for this plot, so a legend may go in its margins

    @classmethod
    def of(cls, channels: Sequence[str], ax: Any, least_height: float = 0.0) -> "Panels":
        """Use the axes `ax`, or if that is None a new figure with panels of `least_height` inches or more."""
        count = len(channels) or 1
        if ax is None:
            height = max(4, count * max(1.3, least_height))
            figure, grid = new_figure(count, size=(_WIDTH, height), sharex=True, squeeze=False)
            return cls(figure, list(grid[:, 0]), channels, owns_figure=True)
        wanted = f"{count} Matplotlib axes, one for each channel" if count > 1 else "one Matplotlib axes"
        return cls(*given_axes(ax, [count], wanted), channels, owns_figure=False)

    def label(self, x_label: str, unit: str) -> None:
        """Label the axes. With channels, the y axes take their names and any normalisation is noted above."""
        names = [safe_label(name, 16) for name in self.channels] or [unit]
        for axes, name in zip(self.axes, names, strict=True):
            axes.set_ylabel(name)
            axes.margins(x=0)
        self.axes[-1].set_xlabel(x_label)
        if self.channels and unit in (value_unit(True), value_unit("mean")):
            self.axes[0].set_title(unit.removesuffix(" value"), loc="right", fontsize="small")

    def add_legend(self, title: str, beside: bool = False) -> None:
        """Add a legend below our own figure, or else inside the user's axes or `beside` them."""
        first = self.axes[0]
        if any(drawn.get_gid() == FILLED for axes in self.axes for drawn in axes.collections):
            first.scatter([], [], edgecolors="0.3", label=FILLED, **RING)
        if self.owns_figure:
            _legend_below(self.figure, first, title)
        elif first.get_legend_handles_labels()[0]:
            outside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
            place = outside if beside else {"loc": "best"}
            first.legend(title=title, fontsize="x-small", title_fontsize="x-small", **place)

    def say_empty(self, text: str) -> Any:
        """Put a note where there is nothing to draw, and return the figure."""
        for axes in self.axes:
            axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.4")
            axes.set(xticks=[], yticks=[])
        return self.figure


def _legend_below(figure: Any, axes: Any, title: str) -> None:
    """Put the legend of `axes` under the figure, which grows to make room."""
    handles, labels = axes.get_legend_handles_labels()
    if not handles:
        return
    fitting = _LEGEND_CHARACTERS // (max(map(len, labels)) + _HANDLE_CHARACTERS)
    columns = max(1, min(fitting, _MOST_LEGEND_COLUMNS))
    rows = -(-len(labels) // columns)
    figure.set_figheight(figure.get_figheight() + (rows + 1) * _LEGEND_ROW)
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, title=title, **style)


def safe_label(text: object, width: int = 40) -> str:
    """Return a user's text as a label that Matplotlib neither typesets nor hides from a legend.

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


def wrapped(label: str, axes: Any, size: str) -> str:
    """Break a label after its commas, so that with a legend's handle it is no wider than the axes."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    room = axes.bbox.width * 72 / axes.figure.dpi - 2 * font.get_size_in_points()
    first, *parts = label.split(", ")
    lines = [first]
    for part in parts:
        longer = f"{lines[-1]}, {part}"
        fits = text_to_path.get_text_width_height_descent(longer, font, ismath=False)[0] <= room
        lines[-1:] = [longer] if fits else [f"{lines[-1]},", part]
    return "\n".join(lines)


def _drawable(label: str) -> list[str]:
    """Split a label into characters, and spell as code points those that no font has.

    Matplotlib would draw the same box for all of them, and warn of each.
    """
    if label.isascii():
        return list(label)
    fonts = _fonts()
    missing = {one for one in label if not any(font.get_char_index(ord(one)) for font in fonts)}
    if missing:
        _warn_of_missing_glyphs()
    return [ascii(one)[1:-1] if one in missing else one for one in label]


def _fonts() -> list[Any]:
    """Return the fonts in which Matplotlib looks for a label's characters."""
    manager = require("matplotlib.font_manager", "plot")
    paths = []
    for family in manager.FontProperties().get_family():
        with suppress(ValueError):  # it is not installed
            paths.append(manager.findfont(manager.FontProperties(family=[family]), fallback_to_default=False))
    return [manager.get_font(path) for path in paths or [manager.findfont(manager.FontProperties())]]


@cache
def _warn_of_missing_glyphs() -> None:
    log.warning(
        "the plot's font lacks some characters of the labels, so their code points are shown; add a font "
        "that has them to matplotlib.rcParams['font.family']"
    )


def render(figure: Any, name: str) -> bytes:
    """Close a figure, and return it as a file of the type that `name` ends in."""
    suffix = name.rpartition(".")[2].lower()
    if suffix not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise InputError(f"cannot save a plot as {name}; use .png, .svg, .pdf or .jpg")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix, dpi=120)
    require("matplotlib.pyplot", "plot").close(figure)
    return buffer.getvalue()
