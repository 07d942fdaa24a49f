"""A histogram of distances in its guaranteed band."""

from typing import Any

import numpy as np

from distindex.plots.figure import one_axes


def draw_histogram(
    edges: np.ndarray, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, title: str, given: Any
) -> Any:
    figure, axes = one_axes(given)
    if np.isinf(edges[-1]):
        edges = np.append(edges[:-1], edges[-2] + max(np.diff(edges[:-1]), default=1.0))
    axes.stairs(upper, edges, baseline=lower, fill=True, color="C0", alpha=0.3, label="guaranteed bounds")
    axes.stairs(estimate, edges, color="C0", linewidth=1.8, label="estimate")
    axes.set(xlabel="distance", ylabel="series")
    axes.set_title(title, fontsize="medium", loc="left")
    axes.locator_params(axis="y", integer=True)
    axes.legend(frameon=False)
    return figure
