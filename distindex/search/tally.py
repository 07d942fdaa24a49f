"""Histograms of distances from intervals, so that every count comes with a lower and an upper bound.

Bins are divided into finer *cells*, which sharpen quantiles at no cost. Cell 0 is below the first edge, and
the last cell is above the last. A *tally* is ``float64[4, cell]``, and tallies merge by addition.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.bases import Basis
from distindex.search.codes.bounds import (
    FINE,
    QueryCodes,
    add_stage,
    encode_queries,
    intervals,
    level_gap,
    two_code_dot,
    with_level,
)
from distindex.search.codes.tiles import PAGE_TILES, REST, Codes, record_at
from distindex.search.dstree import Tree, cut_at, node_bounds
from distindex.search.margins import CELL_GUARD
from distindex.search.simd import LANES, at_most, first_lane, load, root, store, zeros

#: A tally's rows: intervals that start in a cell, end in it, start in it and stay in its bin; the estimate.
STARTS, ENDS, INSIDE, ESTIMATE = range(4)


class Grid(NamedTuple):
    """The cells of a histogram."""

    edges: np.ndarray  # float64: of the cells; the last is nudged up, as NumPy's last bin includes its edge
    shift: int  # a bin has 2 ** shift cells
    per_unit: float  # cells in a unit of distance if they are even, else 0
    least: int  # no distance lies outside the cells least to most
    most: int

    def empty(self) -> np.ndarray:
        """Return a tally of no series."""
        return np.zeros((4, len(self.edges) + 1))

    def bin_edges(self) -> np.ndarray:
        return self.edges[:: 1 << self.shift]


def make_grid(bin_edges: np.ndarray, *, cells: int = 2048, holds_all: bool = False) -> Grid:
    """Divide bins into about `cells` cells. `holds_all` promises that no distance lies outside them."""
    shift = max(0, (cells // (len(bin_edges) - 1)).bit_length() - 1)
    inner = bin_edges[:-1, None] + np.diff(bin_edges)[:, None] * (np.arange(1 << shift) / (1 << shift))
    edges = np.append(np.minimum(inner, bin_edges[1:, None]), np.nextafter(bin_edges[-1], np.inf))
    with np.errstate(all="ignore"):
        per_unit = (len(edges) - 1) / (edges[-1] - edges[0])
        even = np.abs((edges - edges[0]) * per_unit - np.arange(len(edges))).max() < CELL_GUARD / 4
    least = 1 if holds_all or edges[0] <= 0 else 0
    most = len(edges) - 1 if holds_all else len(edges)
    return Grid(edges, shift, float(per_unit) if even else 0.0, least, most)


@kernel(allocates=False, forceinline=True)
def _cell(grid: Grid, distance: float) -> int:
    low, high = 0, len(grid.edges)
    while low < high:
        middle = (low + high) >> 1
        if grid.edges[middle] <= distance:
            low = middle + 1
        else:
            high = middle
    return min(max(low, grid.least), grid.most)


@kernel(allocates=False, forceinline=True)
def _same_bin(grid: Grid, first: int | np.int64, last: int | np.int64) -> bool:
    return bool((first - 1) >> grid.shift == (last - 1) >> grid.shift)


@kernel(allocates=False)
def add_intervals(
    tally: np.ndarray, grid: Grid, lower: np.ndarray, upper: np.ndarray, counts: np.ndarray
) -> None:
    """Add ``counts[i]`` series that lie in each interval, estimated as spread evenly over it."""
    for i in range(len(lower)):
        first, last = _cell(grid, lower[i]), _cell(grid, upper[i])
        tally[STARTS, first] += counts[i]
        tally[ENDS, last] += counts[i]
        tally[INSIDE, first] += counts[i] * _same_bin(grid, first, last)
        done = 0.0
        for cell in range(first, last + 1):
            share = 1.0 if cell == last else (grid.edges[cell] - lower[i]) / (upper[i] - lower[i])
            tally[ESTIMATE, cell] += counts[i] * (share - done)
            done = share


def tree_tally(
    tree: Tree, pyramid: np.ndarray, widths: np.ndarray, counts: np.ndarray, grid: Grid, level: float
) -> np.ndarray:
    """Return the DSTree paper's histogram: the intervals of the nodes at `level`, given each node's count."""
    lower, upper, depth = node_bounds(tree, pyramid, widths)
    nodes = cut_at(tree, depth, level)
    tally = grid.empty()
    add_intervals(tally, grid, lower[nodes], upper[nodes], counts[nodes].astype(np.float64))
    return tally


@kernel
def code_tally(
    codes: Codes,
    basis: Basis,
    spectrum: np.ndarray,
    allowed: np.ndarray,
    grid: Grid,
    focus: tuple[float, float],
    tolerance: float,
    exact: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one query's tally ``[cell, row]`` by the codes, the undecided positions and the missing pages.

    A tile goes on to another stage while some interval that meets `focus` owes more than `tolerance` of its
    width to the stages still to come. If pages are missing, fetch them and call again.
    """
    qcodes = encode_queries(spectrum, np.zeros(1, np.int64), basis, codes.ends)
    counts = np.zeros((len(grid.edges) + 1, 4), np.int32)
    missing = np.zeros(codes.present.shape, np.bool_)
    undecided = np.empty(len(allowed) * LANES if exact else 0, np.int64)
    listed = 0
    bounds = np.empty((3, LANES), np.float32)
    cells = np.empty((3, LANES), np.uint32)
    with_levels = np.zeros((3, LANES))
    if len(codes.levels):  # the shapes' intervals do not say where a distance lies
        focus = (0.0, np.inf)
    for tile in range(len(allowed)):
        alive = allowed[tile]
        if not alive:
            continue
        products = zeros()
        for stage in range(len(codes.ends) - 1):
            if not codes.present[stage, tile // PAGE_TILES]:
                missing[stage, tile // PAGE_TILES] = True
                alive = 0
                break
            if stage == qcodes.ready[0]:
                add_stage(qcodes, basis, codes.ends, 0)
            products = products + two_code_dot(codes, qcodes, stage, tile, tile + 2)
            lower, square, upper = intervals(codes, qcodes, 0, stage, tile, products)
            rest_term = (
                load(codes.data, record_at(codes, stage, tile) + REST)
                * qcodes.terms[stage, FINE, 0]["twice_rest"]
            )
            loose = alive & ~at_most(rest_term * rest_term, square * (tolerance * basis.unit) ** 2)
            loose &= at_most(focus[0] * basis.unit, upper) & at_most(lower, focus[1] * basis.unit)
            if not loose or stage == len(codes.ends) - 2:
                store(bounds, 0, lower)
                store(bounds, LANES, root(square))
                store(bounds, 2 * LANES, upper)
                break
        if not alive:
            continue
        if len(codes.levels):
            _add_levels(codes, qcodes, tile, bounds, basis.unit, with_levels)
            _find_cells(grid, with_levels, 1.0, cells)
        else:
            _find_cells(grid, bounds, basis.unit, cells)
        listed += _count_lanes(counts, grid, cells, alive, exact, tile, undecided[listed:])
    return counts, undecided[:listed], missing


@kernel(allocates=False)
def _find_cells(grid: Grid, bounds: np.ndarray, unit: float, cells: np.ndarray) -> None:
    """Write the cells of a tile's ``bounds[(lower, estimate, upper), lane]``, erring outward."""
    first = grid.edges[0]
    scale = grid.per_unit
    least = np.float64(grid.least)
    most = np.float64(grid.most)
    inverse = 1 / unit
    for row in range(3):
        if scale:
            offset = 1 + (row - 1) * CELL_GUARD
            for lane in range(LANES):
                cells[row, lane] = min(
                    max((bounds[row, lane] * inverse - first) * scale + offset, least), most
                )
        else:
            for lane in range(LANES):
                cells[row, lane] = _cell(grid, bounds[row, lane] * inverse)


@kernel(allocates=False)
def _add_levels(
    codes: Codes, qcodes: QueryCodes, tile: int, bounds: np.ndarray, unit: float, out: np.ndarray
) -> None:
    """Turn a tile's `bounds` on shapes, in the shard's units, into bounds on the series in their own."""
    for lane in range(min(LANES, len(codes.levels) - tile * LANES)):
        position = tile * LANES + lane
        lower, upper = with_level(codes, qcodes, 0, position, bounds[0, lane] / unit, bounds[2, lane] / unit)
        out[0, lane] = lower
        out[1, lane] = np.hypot(bounds[1, lane] / unit, level_gap(codes, qcodes, 0, position))
        out[2, lane] = upper


@kernel(allocates=False)
def _count_lanes(
    counts: np.ndarray,
    grid: Grid,
    cells: np.ndarray,
    alive: int,
    exact: bool,
    tile: int,
    undecided: np.ndarray,
) -> int:
    """Count a tile's lanes. If `exact`, list those that cross an edge instead, and return their number."""
    listed = 0
    while alive:
        lane = np.uint64(first_lane(alive))
        alive &= alive - 1
        first, last = cells[0, lane], cells[2, lane]
        inside = _same_bin(grid, np.int64(first), np.int64(last))
        if exact and not inside:
            undecided[listed] = tile * LANES + np.int64(lane)
            listed += 1
            continue
        counts[first, STARTS] += 1
        counts[first, INSIDE] += inside
        counts[last, ENDS] += 1
        counts[min(max(cells[1, lane], first), last), ESTIMATE] += 1
    return listed
