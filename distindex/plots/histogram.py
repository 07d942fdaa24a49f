"""A histogram of distances in its guaranteed band."""

from typing import Any

import numpy as np

from distindex.plots.figure import new_figure


def draw_histogram(
    edges: np.ndarray, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, title: str
) -> Any:
    figure, axes = new_figure()
    if np.isinf(edges[-1]):
        edges = np.append(edges[:-1], edges[-2] + max(np.diff(edges[:-1]), default=1.0))
    axes.stairs(upper, edges, baseline=lower, fill=True, alpha=0.3, label="guaranteed bounds")
    axes.stairs(estimate, edges, color="C0", linewidth=1.8, label="estimate")
    axes.set(xlabel="distance", ylabel="series", title=title)
    axes.legend(frameon=False)
    return figure
