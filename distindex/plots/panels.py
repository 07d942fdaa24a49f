"""A panel for each channel, in a new figure or in the user's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from distindex.plots.figure import given_axes, new_figure, plain

#: In inches.
WIDTH = 9
_LEGEND_ROW = 0.2
#: How many characters of a legend fit across a figure, and how many an entry's line is worth.
_LEGEND_CHARACTERS = 125
_HANDLE_CHARACTERS = 8
_MOST_LEGEND_COLUMNS = 4


def value_unit(normalized: bool) -> str:
    return "z-normalised value" if normalized else "value"


def legend_below(figure: Any, axes: Any, title: str) -> None:
    """The entries of `axes` under a figure, which grows by their height."""
    handles, labels = axes.get_legend_handles_labels()
    if not handles:
        return
    fitting = _LEGEND_CHARACTERS // (max(map(len, labels)) + _HANDLE_CHARACTERS)
    columns = max(1, min(fitting, _MOST_LEGEND_COLUMNS))
    rows = -(-len(labels) // columns)
    figure.set_figheight(figure.get_figheight() + (rows + 1) * _LEGEND_ROW)
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, title=title, **style)


class Panels(NamedTuple):
    """Where a plot goes."""

    figure: Any
    axes: list[Any]
    channels: Sequence[str]
    is_own: bool  # the figure was made for this plot, so that its margins may be used

    @classmethod
    def of(cls, channels: Sequence[str], given: Any, least_height: float = 0.0) -> "Panels":
        """The user's axes, or a new figure's, each of which is then at least so many inches high."""
        count = len(channels) or 1
        if given is None:
            height = max(4, count * max(1.3, least_height))
            figure, grid = new_figure(count, size=(WIDTH, height), sharex=True, squeeze=False)
            return cls(figure, list(grid[:, 0]), channels, is_own=True)
        wanted = f"{count} Matplotlib axes, one for each channel" if count > 1 else "one Matplotlib axes"
        return cls(*given_axes(given, [count], wanted), channels, is_own=False)

    def label(self, across: str, unit: str) -> None:
        """Name the axes. With channels, a unit other than their own goes above them."""
        names = [plain(name, 16) for name in self.channels] or [unit]
        for axes, name in zip(self.axes, names, strict=True):
            axes.set_ylabel(name)
            axes.margins(x=0)
        self.axes[-1].set_xlabel(across)
        if self.channels and unit == value_unit(normalized=True):
            self.axes[0].set_title("z-normalised", loc="right", fontsize="small")

    def add_legend(self, title: str, beside: bool = False) -> None:
        """In the user's axes it lies inside, unless it is to go `beside` them so as to hide nothing."""
        first = self.axes[0]
        if self.is_own:
            legend_below(self.figure, first, title)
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
