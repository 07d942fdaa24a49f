"""From a shard's series to its tree and codes, a block at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import numpy as np

from distindex.errors import InputError
from distindex.search.cache_lines import aligned_empty
from distindex.search.codes import bases
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import Codes, empty_codes, encode, padded, stage_ends, tile_order
from distindex.search.distances import BLOCK_VALUES, prepared
from distindex.search.framing import Frame, normalised_frame, raw_frame, sketch_origin
from distindex.search.margins import CLAMP, MAX_MAGNITUDE
from distindex.search.tree import splitting
from distindex.search.tree.eapca import segment_widths
from distindex.search.tree.nodes import Tree, ordered_leaves

SAMPLE_VALUES = 1 << 19
#: A leaf of identical series can be any size, so it is encoded in runs of at most this many values.
RUN_VALUES = 1 << 20
#: This many blocks are worth handing to another thread.
_BLOCKS_A_CALL = 16

#: Gives the raw series that have some numbers: ``[series, point]`` or ``[series, channel, point]``.
Take = Callable[[np.ndarray], np.ndarray]
#: Like `itertools.starmap`, but it may make several calls at once.
Run = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]


@dataclass(frozen=True)
class Encoded:
    """A searchable shard. Position p holds the series that was given as number ``order[p]``."""

    order: np.ndarray
    tree: Tree
    transform: str
    basis: Basis
    codes: Codes


def _runs(tree: Tree, most: int) -> Iterator[tuple[int, int, int]]:
    for leaf in ordered_leaves(tree).tolist():
        for start in range(tree.start[leaf], tree.stop[leaf], most):
            yield leaf, start, min(start + most, int(tree.stop[leaf]))


def _sample(take: Take, count: int, length: int, normalize: bool) -> np.ndarray:
    size = min(count, max(64, min(SAMPLE_VALUES // length, 4096)))
    return prepared(take(np.sort(np.random.default_rng(0).choice(count, size, replace=False))), normalize)


def _sketches(
    take: Take, count: int, length: int, normalize: bool, level: float, unit: float, run: Run
) -> np.ndarray:
    widths = segment_widths(length)
    step = max(1, 2 * BLOCK_VALUES // length)
    sketches = aligned_empty((count, len(widths) // 2, 2), np.float32)

    def sketch(starts: range) -> None:
        for start in starts:
            raw = take(np.arange(start, min(start + step, count)))
            by_channel = normalize and raw.ndim == 3  # a sketch cannot, since its segments span channels
            block = prepared(raw, by_channel)
            out = sketches[start : start + step]
            splitting.sketch(block, widths, normalize and not by_channel, level, unit, out)

    starts = range(0, count, step)
    for _ in run(
        sketch, ((starts[at : at + _BLOCKS_A_CALL],) for at in range(0, len(starts), _BLOCKS_A_CALL))
    ):
        pass
    return sketches


def _frame_and_tree(
    take: Take, count: int, length: int, extremes: tuple[float, float] | None, leaf_size: int, run: Run
) -> tuple[Frame, Tree, np.ndarray, np.ndarray]:
    """The frame for the codes, and what `splitting.grow` gives."""
    widths = segment_widths(length)
    sample = _sample(take, count, length, normalize=extremes is None)
    if extremes is None:
        frame = normalised_frame(sample)
        level = 0.0
        unit = frame.unit
        sketches = _sketches(take, count, length, True, level, unit, run)
    else:
        level, unit = sketch_origin(sample)
        sketches = _sketches(take, count, length, False, level, unit, run)
        means, deviations = splitting.whole_features(sketches, widths)
        frame = raw_frame(sample, extremes, means / unit, deviations / unit)
    return frame, *splitting.grow(sketches, widths, level, unit, leaf_size)


def _check_within_frame(coefficients: np.ndarray, frame: Frame) -> None:
    """The bounds hold only while float32 can square the coefficients, so a shard is not stored otherwise."""
    limit = 2 * CLAMP if frame.clamped else 2.0
    if not -limit <= coefficients.min() <= coefficients.max() <= limit:
        raise InputError(
            f"a series cannot be bounded: its values must be finite, and at most {MAX_MAGNITUDE:g} in size"
        )


def encode_series(
    take: Take,
    count: int,
    length: int,
    *,
    extremes: tuple[float, float] | None,
    leaf_size: int,
    transform: str,
    whole: bool = True,
    header: int = 0,
    placed: Callable[[np.ndarray], None] | None = None,
    run: Run = starmap,
) -> Encoded:
    """Build the tree and the codes for `count` series of `length` values, over all their channels.

    `extremes` is the least and the greatest raw value, or None to z-normalise. Without `whole`, only the
    first stages are kept. The codes start after `header` spare bytes. `placed` is handed the raw rows in
    the order of their positions, a block at a time. How `run` spreads the work changes nothing but
    BLAS's rounding, which the bounds allow for.
    """
    normalize = extremes is None
    widths = segment_widths(length)
    frame, tree, order, parent = _frame_and_tree(take, count, length, extremes, leaf_size, run)
    if transform == "auto":
        # Every query pays for PCA's rotation in every shard, which only a large shard earns back.
        allow_pca = count >= 256 * min(length, 256)
        transform = bases.choose(frame.sample, frame.unit, allow_pca, frame.levelled)
    basis = bases.fit(frame.sample, transform, frame.unit, frame.levelled)

    of_sample, _ = bases.coefficients(frame.sample, transform, basis, padded(length))
    codes = empty_codes(stage_ends(of_sample, whole=whole), count, header, frame.levelled)

    def transformed(start: int, stop: int) -> tuple[Any, ...]:
        raw = take(order[start:stop])
        block = prepared(raw, normalize)
        ranges = splitting.feature_ranges(block, widths)
        coefficients, levels = bases.coefficients(block, transform, basis, padded(length), frame.clamped)
        if not normalize:
            _check_within_frame(coefficients, frame)
        return raw, ranges, coefficients, levels, tile_order(coefficients, start)

    runs = list(_runs(tree, max(64, RUN_VALUES // length)))
    results = run(transformed, ((start, stop) for _, start, stop in runs))
    # Runs share ancestors and tiles, so they are stored one after another.
    for (leaf, start, stop), (raw, ranges, coefficients, levels, within) in zip(runs, results, strict=True):
        splitting.widen(tree.synopses, parent, leaf, *ranges)
        encode(codes, coefficients, within, start)
        order[start:stop] = order[start:stop][within]
        if frame.levelled:
            codes.levels[start:stop] = levels[within]
        if placed is not None:
            placed(raw.take(within, axis=0))
    basis = basis._replace(rotation=basis.rotation[: codes.ends[-1]])
    return Encoded(order, tree, transform, basis, codes)
