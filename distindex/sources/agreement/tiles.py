"""One task: the sums that one block of keys adds to one tile of the agreement matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distindex.sources.agreement import kernels
from distindex.sources.agreement.kernels import COSINE, OVERLAP
from distindex.sources.claims.blocks import Block, frozen
from distindex.sources.claims.scales import Scales

#: A key goes through matrix products once it fills this share of the tile's pairs: a product
#: spends a small fraction of the loop's time on a pair, but spends it on the absent ones too.
DENSE = 0.08


@dataclass(frozen=True)
class TileSums:
    """For each pair of a tile: the number of `shared` keys, and the planes of `sums` over them.

    The first plane is squared differences (Euclidean), agreeing keys (overlap) or x·y (cosine), and
    any others are x·x and y·y. On the diagonal only the upper triangle has meaning. With `pairs`, only
    those flat positions are held. `shared` is one number where every pair has the same.
    """

    shared: np.ndarray | int
    sums: np.ndarray
    pairs: np.ndarray | None
    tally: np.ndarray


class Recipe(NamedTuple):
    """What to sum: one of the kinds of `kernels`, and whether x·x and y·y too."""

    kind: int
    tolerance: float
    squares: bool

    @property
    def planes(self) -> int:
        return 3 if self.squares else 1


def _products(
    left: np.ndarray, right: np.ndarray, complete: bool, recipe: Recipe
) -> tuple[np.ndarray | int, np.ndarray]:
    """The counts and sums of two matrices with a row for each key and NaN where there is no claim."""
    upper = left is right  # NumPy then computes half of each product
    shared: np.ndarray | int = len(left)
    x, y = left, right
    if not complete:
        has_x = np.isfinite(left).astype(np.float32)  # exact: a block has under 2²⁴ dense keys
        has_y = has_x if upper else np.isfinite(right).astype(np.float32)
        shared = (has_x.T @ has_y).astype(np.int32)
        x = np.where(has_x, left, 0.0)
        y = x if upper else np.where(has_y, right, 0.0)
    if recipe.kind == OVERLAP:
        rows = np.ascontiguousarray(left.T)
        columns = rows if upper else right.T.copy()
        return shared, kernels.count_close(rows, columns, recipe.tolerance, upper)[None]

    products = x.T @ y
    if complete:
        squares = np.broadcast_to(np.einsum("ki,ki->i", x, x)[:, None], products.shape)
        others = np.broadcast_to(squares[:, 0] if upper else np.einsum("ki,ki->i", y, y), products.shape)
    else:
        squares = (x * x).T @ has_y
        others = squares.T if upper else has_x.T @ (y * y)
    if recipe.kind != COSINE:
        kernels.finish_distances(products, squares, others, left, right, upper)
    return shared, np.stack([products, squares, others]) if recipe.squares else products[None]


def _standardized(
    block: Block, scales: Scales, members: np.ndarray, bands: tuple[range, range], kind: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    places = np.zeros(int(members[-1]) + 1, np.int64)
    places[members] = np.arange(len(members))
    tally = np.zeros((kernels.TALLIES, len(members)))
    ends = np.array([bands[0].start, bands[0].stop, bands[1].start, bands[1].stop])
    offsets, sources, values = frozen(block.offsets, block.sources, block.values)
    rows = np.array([scales.center, scales.unit, scales.reach, scales.limit])
    return *kernels.standardize(offsets, sources, values, rows, places, ends, kind, tally), tally


def tally_block(block: Block, scales: Scales, sources: int) -> np.ndarray:
    """A block's tally alone, for sources numbered below `sources`."""
    return _standardized(block, scales, np.arange(sources), (range(0), range(0)), kernels.EUCLIDEAN)[-1]


@np.errstate(over="ignore", invalid="ignore")  # the driver refuses sums that are not finite
def sum_tile(
    block: Block, scales: Scales, members: np.ndarray, bands: tuple[range, range], recipe: Recipe
) -> TileSums:
    """Compare two bands of `members`, the period's sources, over the keys of a block."""
    cuts, columns, points, tally = _standardized(block, scales, members, bands, recipe.kind)
    shape = (len(bands[0]), len(bands[1]))
    filled = (cuts[:, 1] - cuts[:, 0]) * (cuts[:, 3] - cuts[:, 2]) / (shape[0] * shape[1])
    dense = filled >= DENSE
    complete = bool(np.all(filled[dense] == 1))
    shared: np.ndarray | int = 0
    sums = np.zeros((recipe.planes, *shape))
    if dense.any():
        sides = []
        for side in range(1 if bands[0] == bands[1] else 2):
            sides.append(np.full((int(dense.sum()), shape[side]), np.nan))
            kernels.scatter(cuts[dense, 2 * side], cuts[dense, 2 * side + 1], columns, points, sides[-1])
        shared, sums = _products(sides[0], sides[-1], complete, recipe)
        if not filled[~dense].any():
            return TileSums(shared, sums, None, tally)

    counts = np.zeros(shape, np.int32)
    kernels.add_pairs(cuts[~dense], columns, points, recipe.kind, recipe.tolerance, counts, sums)
    if dense.any() or np.count_nonzero(counts) > counts.size // 4:
        return TileSums(counts + shared, sums, None, tally)
    pairs = np.flatnonzero(counts)
    return TileSums(counts.ravel()[pairs], sums.reshape(len(sums), -1)[:, pairs], pairs, tally)
