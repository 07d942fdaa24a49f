"""From a shard's series to its tree and codes, a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from distindex.search.codes import bases
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import Codes, empty_codes, encode, padded, stage_ends, tile_order
from distindex.search.distances import BLOCK_VALUES, prepared
from distindex.search.tree import splitting
from distindex.search.tree.eapca import segment_widths
from distindex.search.tree.nodes import Tree, ordered_leaves

SAMPLE_VALUES = 1 << 19
#: A leaf of identical series can be any size, so it is encoded in runs of at most this many values.
RUN_VALUES = 1 << 20


@dataclass(frozen=True)
class Encoded:
    """A searchable shard. Position p holds the series that was given as number ``order[p]``."""

    order: np.ndarray
    tree: Tree
    transform: str
    basis: Basis
    codes: Codes
    format: int = 1  # the oldest stored format whose readers can use these codes


def _runs(tree: Tree, most: int) -> Iterator[tuple[int, int, int]]:
    for leaf in ordered_leaves(tree).tolist():
        for start in range(tree.start[leaf], tree.stop[leaf], most):
            yield leaf, start, min(start + most, int(tree.stop[leaf]))


def encode_series(
    take: Callable[[np.ndarray], np.ndarray],
    count: int,
    length: int,
    *,
    extremes: tuple[float, float] | None,
    leaf_size: int,
    transform: str,
    whole: bool = True,
    header: int = 0,
    placed: Callable[[np.ndarray], None] | None = None,
) -> Encoded:
    """Build the tree and the codes for `count` series, which ``take(numbers)`` gives as raw rows.

    `extremes` is the least and the greatest raw value, or None to z-normalise. Without `whole`, only the
    first stages are kept. The codes start after `header` spare bytes. `placed` is handed the raw rows in
    the order of their positions, a block at a time.
    """
    normalize = extremes is None
    low, high = extremes or (-np.sqrt(length), np.sqrt(length))
    level = low / 2 + high / 2
    unit = float(np.ldexp(1.0, min(400, -int(np.frexp((high - low) * np.sqrt(length))[1]))))
    widths, step = segment_widths(length), max(1, 2 * BLOCK_VALUES // length)

    sketches = np.empty((count, len(widths) // 2, 2), np.float32)
    for start in range(0, count, step):
        block = prepared(take(np.arange(start, min(start + step, count))), False)
        splitting.sketch(block, widths, normalize, level, unit, sketches[start : start + step])
    tree, order, parent = splitting.grow(sketches, widths, level, unit, leaf_size)
    del sketches

    size = min(count, max(64, min(SAMPLE_VALUES // length, 4096)))
    sample = prepared(take(np.sort(np.random.default_rng(0).choice(count, size, replace=False))), normalize)
    if transform == "auto":
        # Every query pays for PCA's rotation in every shard, which only a large shard earns back.
        transform = bases.choose(sample, unit, count >= 256 * min(length, 256))
    basis = bases.fit(sample, transform, unit)

    ends = stage_ends(bases.coefficients(sample, transform, basis, padded(length)), whole=whole)
    codes = empty_codes(ends, count, header)
    for leaf, start, stop in _runs(tree, max(64, RUN_VALUES // length)):
        block = prepared(raw := take(order[start:stop]), normalize)
        splitting.widen(tree.synopses, parent, leaf, block, widths)
        coefficients = bases.coefficients(block, transform, basis, padded(length))
        within = tile_order(coefficients, start)
        encode(codes, coefficients, within, start)
        order[start:stop] = order[start:stop][within]
        if placed is not None:
            placed(raw.take(within, axis=0))
    return Encoded(order, tree, transform, basis._replace(rotation=basis.rotation[: codes.ends[-1]]), codes)
