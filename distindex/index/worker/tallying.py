"""One shard's tally of the distances from a query, by its tree and codes."""

import numpy as np

from distindex.index.format.place import Place
from distindex.index.protocol.messages import Detail, Question, Tallying
from distindex.index.worker.masks import Allowed
from distindex.index.worker.opened import Opened
from distindex.search.codes.layout import Codes, lane_masks
from distindex.search.metric import Prepared
from distindex.search.tally import Grid, add_intervals, code_tally, tree_tally
from distindex.search.tree.nodes import Tree, node_bounds, ordered_leaves
from distindex.store.mirrors import Traffic


def _count_leaves(tree: Tree, query: Prepared, allowed: Allowed, grid: Grid, tally: np.ndarray) -> np.ndarray:
    """Add the leaves that lie wholly on one side of the last edge, and give masks of the others' series."""
    radius = grid.edges[-1]
    leaves = ordered_leaves(tree)
    lower, upper, _ = node_bounds(tree, query.pyramids[0], query.widths)
    crossing = (lower[leaves] < radius) & (upper[leaves] >= radius)
    decided = leaves[~crossing]
    add_intervals(tally, grid, lower[decided], upper[decided], allowed.counts[decided].astype(np.float64))
    sizes = tree.stop[leaves] - tree.start[leaves]
    return allowed.masks & lane_masks(np.repeat(crossing, sizes))


def tally_shard(
    opened: Opened,
    question: Question,
    place: Place,
    allowed: Allowed,
    how: Tallying,
    tally: np.ndarray,
    traffic: Traffic,
) -> np.ndarray:
    """Add to `tally`, and give the positions that an exact one still has to measure, in order."""
    head = opened.head(place, traffic)
    query = question.queries
    grid = how.grid
    if how.detail is Detail.TREE:
        tally += tree_tally(head.tree, query.pyramids[0], query.widths, allowed.counts, grid, how.level)
        return np.empty(0, np.int64)

    exact = how.detail is Detail.EXACT
    masks = allowed.masks
    focus = (float(grid.edges[0]), float(grid.edges[-1]))
    tolerance = 0.0
    if how.counts_within:
        masks = _count_leaves(head.tree, query, allowed, grid, tally)
        focus = (focus[1], focus[1])
    elif not exact:
        tolerance = float(np.diff(grid.bin_edges()).min())

    def run(codes: Codes) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray | None]:
        spectrum = query.spectra(place.transform)
        cells, undecided, missing = code_tally(
            codes, head.basis, spectrum, masks, grid, focus, tolerance, exact
        )
        return (cells.T, undecided), missing if missing.any() else None

    cells, undecided = opened.with_codes(head, 1, run, traffic)
    tally += cells
    return undecided
