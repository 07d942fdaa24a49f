"""The figure of a comparison of transforms. The table is that of ``distindex.compare_transforms``."""

from typing import Any

import numpy as np
import pyarrow as pa

from distindex.plots.figure import given_axes, new_figure

_PANELS = {
    "energy": "Energy kept (higher is better)",
    "reconstruction_error": "Reconstruction error (lower is better)",
    "matching_error": "Matching error (lower is better)",
    "precision": "Range-query precision (higher is better)",
}
# Haar and piecewise means often coincide, so the second is dashed and its marks fit inside the first's.
_LINES: dict[str, dict[str, Any]] = {
    "plain-dft": {"label": "plain DFT", "color": "#56b4e9", "marker": "v"},
    "mirrored-dft": {"label": "mirrored DFT", "color": "#0072b2", "marker": "^"},
    "haar": {"label": "Haar", "color": "#e69f00", "marker": "s", "markersize": 8, "fillstyle": "none"},
    "piecewise-means": {"label": "piecewise means", "color": "black", "marker": ".", "linestyle": ":"},
    "pca": {"label": "PCA", "color": "#009e73", "marker": "o"},
}


def draw_transforms(table: pa.Table, title: str, ax: Any = None) -> Any:
    """Draw a panel for each measure, with a line for each transform."""
    if ax is None:
        figure, grid = new_figure(2, 2, size=(9, 6.5), sharex=True)
        panels = list(grid.flat)
    else:
        figure, panels = given_axes(ax, range(1, len(_PANELS) + 1), "one to four Matplotlib axes")
    names, sizes = np.array(table["transform"].to_pylist()), table["size"].to_numpy()
    ticks = np.unique(sizes)
    if len(ticks) > 8:
        ticks = 2 ** np.arange(np.ceil(np.log2(ticks[0])), np.log2(ticks[-1]) + 1e-9)
    for axes, (measure, heading) in zip(panels, _PANELS.items(), strict=False):
        for name, style in _LINES.items():
            axes.plot(sizes[names == name], 100 * table[measure].to_numpy()[names == name], **style)
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, [f"{tick:.0f}" for tick in ticks])
        axes.set(title=heading, ylabel="%", ylim=(-3, 103))
        axes.grid(alpha=0.3)
    for axes in panels[2:] if ax is None else panels:
        axes.set_xlabel("numbers stored per series")
    if ax is None:
        figure.suptitle(title)
        figure.legend(handles=list(panels[0].lines), loc="outside lower center", ncols=5, frameon=False)
    else:
        panels[0].legend(fontsize="x-small")
    return figure
