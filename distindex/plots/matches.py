"""A query with its matches: laid over each other, or aligned point by point.

Series come as (channels, points), and each channel has a panel.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distindex.plots.panels import Panels, value_unit

#: An alignment shows about this many of its path's steps.
_LINKS = 150
LEGEND = "rank: match (distance)"


def draw_overlay(
    panels: Panels, query: np.ndarray, matches: np.ndarray, labels: Sequence[str], normalized: bool
) -> Any:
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
    """The query above its match, with lines between the pairs of points in `path`."""
    from matplotlib.collections import LineCollection

    own, theirs = path[:: -(-len(path) // _LINKS)].T
    for axes, asked, found in zip(panels.axes, query, match, strict=True):
        height = max(np.ptp(asked), np.ptp(found)) or 1.0
        raised = asked + (found.max() - asked.min()) + height / 4
        ends = np.column_stack([own, raised[own], theirs, found[theirs]]).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(ends), colors="0.7", linewidths=0.6))
        axes.plot(raised, color="black", linewidth=1.5, label="query, raised")
        axes.plot(found, color="C0", linewidth=1.5, label=label)
    panels.label("point", value_unit(normalized))
    panels.add_legend(LEGEND)
    return panels.figure
