"""A query with its matches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distindex.plots.figure import new_figure, plain


def draw_matches(
    query: np.ndarray, matches: np.ndarray, names: Sequence[str], distances: np.ndarray, normalized: bool
) -> Any:
    figure, axes = new_figure()
    axes.plot(query, color="black", linewidth=2, label="query", zorder=3)
    for series, name, distance in zip(matches, names, distances, strict=True):
        axes.plot(series, linewidth=1, alpha=0.75, label=f"{plain(name)} ({distance:.3g})")
    axes.set(xlabel="point", ylabel="z-normalised value" if normalized else "value")
    axes.margins(x=0)
    figure.legend(loc="outside right upper", title="id (distance)", frameon=False, fontsize="small")
    return figure
