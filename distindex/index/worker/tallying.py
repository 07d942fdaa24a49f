"""One shard's tally of the distances from a query, for a count or a histogram."""

import numpy as np

from distindex.index.format.place import Place
from distindex.index.protocol.messages import Batch
from distindex.index.worker.series import OpenShards
from distindex.index.worker.windows import OpenSignals
from distindex.search.codes.layout import Codes, lane_masks
from distindex.search.tally import Grid, add_intervals, code_tally, tree_tally
from distindex.search.tree.nodes import node_bounds, ordered_leaves
from distindex.store.mirrors import Traffic


def tally_shard(
    shards: OpenShards, batch: Batch, place: Place, grid: Grid, method: str, level: float, traffic: Traffic
) -> np.ndarray:
    """`method` is a histogram's, or "count" or "exact count" for a grid whose last edge is a radius."""
    tally = grid.empty()
    # The FFT is far sharper than a window's few stages, so an exact histogram takes it at any length.
    if isinstance(shards, OpenSignals) and (
        method == "exact" or batch.queries.shape[1] != shards.settings.length
    ):
        addresses, lower, upper = shards.slide(batch, 0, place, traffic)
        edges = grid.edges[:: 1 << grid.shift]
        decided = edges.searchsorted(lower, "right") == edges.searchsorted(upper, "right")
        add_intervals(tally, grid, lower[decided], upper[decided], np.ones(decided.sum()))
        undecided = addresses[~decided]
    elif method == "tree":
        tree, counts = shards.head(place, traffic).tree, shards.allowed(place, batch.where, traffic).counts
        return tree_tally(tree, batch.pyramids[0], shards.widths, counts, grid, level)
    else:
        positions = _by_codes(shards, batch, place, grid, method, tally, traffic)
        undecided = np.sort(shards.addresses(place, positions, traffic))
    if len(undecided):
        distances = shards.distances_in(batch, place, undecided, traffic)
        add_intervals(tally, grid, distances, distances, np.ones(len(distances)))
    return tally


def _by_codes(
    shards: OpenShards,
    batch: Batch,
    place: Place,
    grid: Grid,
    method: str,
    tally: np.ndarray,
    traffic: Traffic,
) -> np.ndarray:
    """Add to `tally`, and give the positions that an exact method has to measure."""
    head, (masks, counts) = shards.head(place, traffic), shards.allowed(place, batch.where, traffic)
    exact, focus, tolerance = method.startswith("exact"), (float(grid.edges[0]), float(grid.edges[-1])), 0.0
    if method.endswith("count"):  # leaves that lie wholly on one side of the radius need no codes
        leaves, focus = ordered_leaves(head.tree), (focus[1], focus[1])
        lower, upper, _ = node_bounds(head.tree, batch.pyramids[0], shards.widths)
        crossing = (lower[leaves] < focus[1]) & (upper[leaves] >= focus[1])
        decided = leaves[~crossing]
        add_intervals(tally, grid, lower[decided], upper[decided], counts[decided].astype(np.float64))
        masks = masks & lane_masks(np.repeat(crossing, (head.tree.stop - head.tree.start)[leaves]))
    elif not exact:
        tolerance = float(np.diff(grid.edges[:: 1 << grid.shift]).min())

    def run(codes: Codes) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray | None]:
        spectrum = batch.spectra(place.transform)
        cells, undecided, missing = code_tally(
            codes, head.basis, spectrum, masks, grid, focus, tolerance, exact
        )
        return (cells.T, undecided), missing if missing.any() else None

    cells, undecided = shards.with_codes(head, 1, run, traffic)
    tally += cells
    return undecided
