"""Plots of a search: a query over its matches, a DTW alignment, and a histogram of distances.

Series have the shape (channels, points), and each channel has a panel. Each function returns the figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distindex.plots.figure import Panels, one_axes, value_unit

#: An alignment shows about this many of its path's steps.
_LINKS = 150
LEGEND = "rank: match (distance)"


def draw_overlay(
    panels: Panels, query: np.ndarray, matches: np.ndarray, labels: Sequence[str], normalized: bool
) -> Any:
    """Draw the query and its matches over each other."""
    for channel, axes in enumerate(panels.axes):
        axes.plot(query[channel], color="black", linewidth=2, label="query", zorder=3)
        for number, (series, label) in enumerate(zip(matches, labels, strict=True)):
            axes.plot(series[channel], color=f"C{number}", linewidth=1, alpha=0.75, label=label)
    panels.label("point", value_unit(normalized))
    panels.add_legend(LEGEND if labels else "no matches")
    return panels.figure


def draw_alignment(
    panels: Panels, query: np.ndarray, match: np.ndarray, path: np.ndarray, label: str, normalized: bool
) -> Any:
    """Draw the query above its match, with lines between the points that the warping `path` pairs."""
    from matplotlib.collections import LineCollection

    query_points, match_points = path[:: -(-len(path) // _LINKS)].T
    for axes, asked, found in zip(panels.axes, query, match, strict=True):
        height = max(np.ptp(asked), np.ptp(found)) or 1.0
        raised = asked + (found.max() - asked.min()) + height / 4
        ends = np.column_stack(
            [query_points, raised[query_points], match_points, found[match_points]]
        ).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(ends), colors="0.7", linewidths=0.6))
        axes.plot(raised, color="black", linewidth=1.5, label="query, raised")
        axes.plot(found, color="C0", linewidth=1.5, label=label)
    panels.label("point", value_unit(normalized))
    panels.add_legend(LEGEND)
    return panels.figure


def draw_histogram(
    edges: np.ndarray, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, title: str, ax: Any
) -> Any:
    """Draw the estimated counts inside the band of their guaranteed bounds."""
    figure, axes = one_axes(ax)
    if np.isinf(edges[-1]):
        edges = np.append(edges[:-1], edges[-2] + max(np.diff(edges[:-1]), default=1.0))
    axes.stairs(upper, edges, baseline=lower, fill=True, color="C0", alpha=0.3, label="guaranteed bounds")
    axes.stairs(estimate, edges, color="C0", linewidth=1.8, label="estimate")
    axes.set(xlabel="distance", ylabel="series")
    axes.set_title(title, fontsize="medium", loc="left")
    axes.locator_params(axis="y", integer=True)
    axes.legend(frameon=False)
    return figure
