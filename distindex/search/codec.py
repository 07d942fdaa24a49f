"""The codec of a shard: encode its series as a DSTree and int8 codes, then page, scan and verify those.

This is the only way to the codes from outside `search`. Callers treat `Codes.data` as opaque bytes, which
they store, checksum and fetch in the pages that `page_edges` gives. A scan runs on the pages that are
present, and names those that it lacks. `codes/tiles.py` has the layout, and `codes/cascade.py` the scan.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from distindex.errors import InputError
from distindex.search.bases import (
    Basis,
    ShardFrame,
    choose_transform,
    fit_basis,
    normalised_frame,
    raw_frame,
    sketch_origin,
    spectrum,
    split_levels,
    to_coefficients,
)
from distindex.search.candidates import Thresholds, absorb
from distindex.search.codes.cascade import DONE, FULL, PAGES_MISSING, scan_shard
from distindex.search.codes.nibbles import Nibbles, derive_nibbles
from distindex.search.codes.tiles import (
    LEAD,
    MAX_WIDTH,
    PAGE_TILES,
    Codes,
    box_shape,
    empty_codes,
    encode_tiles,
    lane_masks,
    padded,
    page_edges,
    read_stage,
    stage_ends,
    stage_offsets,
    tile_count,
    tile_order,
)
from distindex.search.distances import BLOCK_VALUES, Normalization, prepared, z_normalised_with_moments
from distindex.search.dstree import (
    Tree,
    feature_ranges,
    grow_tree,
    ordered_leaves,
    segment_widths,
    sketch_series,
    whole_features,
    widen_synopses,
)
from distindex.search.margins import (
    CENTRE_ERROR,
    CLAMP,
    FLOAT32_ROUNDING,
    MAX_MAGNITUDE,
    REST_ERROR,
    ROTATION_ERROR,
    SPECTRUM_ERROR,
    TINY,
    UNDERFLOW,
)
from distindex.search.moments import Conversion, empty_moments
from distindex.search.simd import LANES, aligned_empty
from distindex.search.tally import Grid, code_tally

__all__ = [
    "DONE",
    "FULL",
    "PAGES_MISSING",
    "CodedShard",
    "Codes",
    "Encoded",
    "Nibbles",
    "Run",
    "ScanResult",
    "box_shape",
    "derive_nibbles",
    "encode_series",
    "failed_checks",
    "lane_masks",
    "max_code_bytes",
    "page_count",
    "page_edges",
    "scan_codes",
    "scan_shard",
    "stage_offsets",
    "stages_fit",
    "tally_codes",
]


# Encoding


SAMPLE_VALUES = 1 << 19
#: A leaf of identical series can be any size, so it is encoded in runs of at most this many values.
RUN_VALUES = 1 << 20
#: This many blocks are worth handing to another thread.
_BLOCKS_A_CALL = 16

#: Returns the raw series with the given numbers, as ``[series, point]`` or ``[series, channel, point]``.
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
    moments: np.ndarray  # as `Conversion.moments`


def encode_series(
    take: Take,
    count: int,
    length: int,
    *,
    extremes: tuple[float, float] | None,
    leaf_size: int,
    transform: str,
    centred: bool = False,
    whole: bool = True,
    header: int = 0,
    placed: Callable[[np.ndarray], None] | None = None,
    run: Run = starmap,
) -> Encoded:
    """Build the tree and the codes for `count` series of `length` values, over all their channels.

    `extremes` is the least and the greatest raw value, or None to z-normalise. With `centred`, each channel's
    mean is subtracted. Without `whole`, only the first stages are kept. The codes start after `header` spare
    bytes. `placed` is handed the raw rows in the order of their positions, a block at a time. How `run`
    spreads the work changes nothing but BLAS's rounding, which the bounds allow for.
    """
    normalize: Normalization = "mean" if centred else extremes is None
    if centred and extremes is not None:
        span = max(extremes[1] - extremes[0], CENTRE_ERROR * max(map(abs, extremes)))
        extremes = (-span, span)
    widths = segment_widths(length)
    frame, tree, order, parent = _frame_and_tree(take, count, length, normalize, extremes, leaf_size, run)
    if transform == "auto":
        # Every query pays for PCA's rotation in every shard, which only a large shard earns back.
        allow_pca = count >= 256 * min(length, 256)
        transform = choose_transform(frame.sample, frame.unit, allow_pca, frame.levelled)
    basis = fit_basis(frame.sample, transform, frame.unit, frame.levelled)

    of_sample, _ = to_coefficients(frame.sample, transform, basis, padded(length))
    codes = empty_codes(stage_ends(of_sample, whole=whole), count, header, frame.levelled)
    moments = empty_moments(count, length // take(order[:1]).shape[-1])

    def transformed(start: int, stop: int) -> tuple[Any, ...]:
        raw = take(order[start:stop])
        block, own = z_normalised_with_moments(raw)
        if normalize is not True:
            block = prepared(raw, normalize)
        ranges = feature_ranges(block, widths)
        coefficients, levels = to_coefficients(block, transform, basis, padded(length), frame.clamped)
        if normalize is not True:
            _check_within_frame(coefficients, frame)
        return raw, own, ranges, coefficients, levels, tile_order(coefficients, start)

    runs = list(_runs(tree, max(64, RUN_VALUES // length)))
    results = run(transformed, ((start, stop) for _, start, stop in runs))
    # Runs share ancestors and tiles, so they are stored one after another.
    for (leaf, start, stop), result in zip(runs, results, strict=True):
        raw, own, ranges, coefficients, levels, within = result
        widen_synopses(tree.synopses, parent, leaf, *ranges)
        encode_tiles(codes, coefficients, within, start)
        order[start:stop] = order[start:stop][within]
        moments[:, :, start:stop] = own[within].transpose(1, 2, 0)
        if frame.levelled:
            codes.levels[start:stop] = levels[within]
        if placed is not None:
            placed(raw.take(within, axis=0))
    basis = basis._replace(rotation=basis.rotation[: codes.ends[-1]])
    return Encoded(order, tree, transform, basis, codes, moments)


def _frame_and_tree(
    take: Take,
    count: int,
    length: int,
    normalize: Normalization,
    extremes: tuple[float, float] | None,
    leaf_size: int,
    run: Run,
) -> tuple[ShardFrame, Tree, np.ndarray, np.ndarray]:
    """Return the frame for the codes, and what `grow_tree` returns."""
    widths = segment_widths(length)
    sample = _sample(take, count, length, normalize)
    if extremes is None:
        frame = normalised_frame(sample)
        level = 0.0
        unit = frame.unit
        sketches = _sketches(take, count, length, True, level, unit, run)
    else:
        level, unit = sketch_origin(sample)
        sketches = _sketches(take, count, length, normalize, level, unit, run)
        means, deviations = whole_features(sketches, widths)
        frame = raw_frame(sample, extremes, means / unit, deviations / unit)
    return frame, *grow_tree(sketches, widths, level, unit, leaf_size)


def _sample(take: Take, count: int, length: int, normalize: Normalization) -> np.ndarray:
    size = min(count, max(64, min(SAMPLE_VALUES // length, 4096)))
    return prepared(take(np.sort(np.random.default_rng(0).choice(count, size, replace=False))), normalize)


def _sketches(
    take: Take, count: int, length: int, normalize: Normalization, level: float, unit: float, run: Run
) -> np.ndarray:
    widths = segment_widths(length)
    step = max(1, 2 * BLOCK_VALUES // length)
    sketches = aligned_empty((count, len(widths) // 2, 2), np.float32)

    def sketch(starts: range) -> None:
        for start in starts:
            raw = take(np.arange(start, min(start + step, count)))
            in_sketch = normalize is True and raw.ndim == 2  # its segments would span channels
            block = prepared(raw, False if in_sketch else normalize)
            out = sketches[start : start + step]
            sketch_series(block, widths, in_sketch, level, unit, out)

    starts = range(0, count, step)
    for _ in run(
        sketch, ((starts[at : at + _BLOCKS_A_CALL],) for at in range(0, len(starts), _BLOCKS_A_CALL))
    ):
        pass
    return sketches


def _runs(tree: Tree, most: int) -> Iterator[tuple[int, int, int]]:
    """Yield (leaf, start, stop) for runs of at most `most` positions, in order."""
    for leaf in ordered_leaves(tree).tolist():
        for start in range(tree.start[leaf], tree.stop[leaf], most):
            yield leaf, start, min(start + most, int(tree.stop[leaf]))


def _check_within_frame(coefficients: np.ndarray, frame: ShardFrame) -> None:
    """The bounds hold only while float32 can square the coefficients, so a shard is not stored otherwise."""
    limit = 2 * CLAMP if frame.clamped else 2.0
    if not -limit <= coefficients.min() <= coefficients.max() <= limit:
        raise InputError(
            f"a series cannot be bounded: its values must be finite, and at most {MAX_MAGNITUDE:g} in size"
        )


# Paging


def page_count(stages: int, count: int) -> int:
    """Return the number of pages, over all stages, of a shard of `count` series."""
    return stages * -(-tile_count(count) // PAGE_TILES)


def stages_fit(ends: list[int], length: int) -> bool:
    """Return whether the kernels can safely take these as `Codes.ends` for series of `length` values."""
    return (
        ends[:2] == [0, LEAD]
        and ends[-1] <= padded(length)
        and all(0 < b - a <= MAX_WIDTH and b % LEAD == 0 for a, b in pairwise(ends))
    )


def max_code_bytes(count: int, length: int) -> int:
    """Return a size that no shard's codes exceed, whatever its stages."""
    return 2 * padded(length) * (count + LANES)


# Scanning


class CodedShard(NamedTuple):
    """One shard, with as many pages of its codes as are loaded."""

    tree: Tree
    codes: Codes
    basis: Basis
    transform: str
    allowed: np.ndarray  # int64[tile]: the `lane_masks` of the series that the filter keeps


class ScanResult(NamedTuple):
    outcome: int  # DONE; or PAGES_MISSING or FULL, and the heaps are as they were
    candidates: np.ndarray
    missing: np.ndarray  # bool[stage, page]


def scan_codes(
    shard: CodedShard,
    widths: np.ndarray,
    spectra: np.ndarray,
    pyramids: np.ndarray,
    rows: np.ndarray,
    spans: np.ndarray,
    thresholds: Thresholds,
    capacity: int,
    conversion: Conversion | None = None,
) -> ScanResult:
    """Find one shard's Euclidean candidates for some `rows` of the queries, as `scan_shard` describes.

    `spectra` and `pyramids` are those of all the queries, the former under the shard's transform.
    """
    queries = (widths, spectra, pyramids, rows, spans)
    scan = ScanResult(
        *scan_shard(
            shard.tree,
            shard.codes,
            shard.basis,
            *queries,
            shard.allowed,
            thresholds,
            capacity,
            conversion,
            None,
        )
    )
    if scan.outcome == PAGES_MISSING and thresholds.heap_size:
        _lower_limit(thresholds, scan.candidates)
    return scan


def _lower_limit(thresholds: Thresholds, candidates: np.ndarray) -> None:
    """Lower each query's limit to the k-th best upper bound of an unfinished scan.

    These candidates will be found again, so they must not enter the heaps. Threads share the limit, so
    shards that are opened together fetch only the pages that the best of their home leaves cannot prune.
    """
    own = thresholds._replace(best=np.full(thresholds.best.shape, np.inf))
    absorb(candidates, 0, own)
    np.minimum(thresholds.limit, own.best[:, 0], out=thresholds.limit)


def tally_codes(
    shard: CodedShard,
    spectrum: np.ndarray,
    grid: Grid,
    focus: tuple[float, float],
    tolerance: float,
    exact: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Count one query's distances to a shard's series, as `code_tally` describes.

    Returns the tally, the positions that an `exact` one leaves to be measured, and the missing pages or None.
    """
    cells, undecided, missing = code_tally(
        shard.codes, shard.basis, spectrum, shard.allowed, grid, focus, tolerance, exact
    )
    return cells.T, undecided, missing if missing.any() else None


# Verifying


def failed_checks(
    codes: Codes, basis: Basis, transform: str, series: np.ndarray, positions: np.ndarray
) -> Iterator[str]:
    """Yield "levels", "codes" or "boxes" for each that misdescribes the prepared `series` at `positions`.

    Every bound on codes follows from what is checked here, with tolerances that are within the search's own
    margins. A NaN fails every comparison, and so is reported.
    """
    ends = codes.ends
    given = spectrum(series, transform)
    spectra_slack = np.sqrt(_squared_norms(given)) * SPECTRUM_ERROR + UNDERFLOW
    levels, shapes = split_levels(given, basis.flat)
    if len(levels) and not (np.abs(levels - codes.levels[positions]) <= spectra_slack).all():
        yield "levels"
    centered = shapes.take(basis.order, axis=1) - basis.center
    values = np.zeros((len(series), max(series.shape[1], ends[-1])))
    scales = np.minimum(basis.unit, CLAMP / np.sqrt(_squared_norms(centered)))
    values[:, : series.shape[1]] = centered * scales[:, None]
    whole = _squared_norms(values)
    slack = spectra_slack * scales
    rotated, width = basis.rotation.shape
    values[:, :rotated] = values[:, :width] @ basis.rotation.astype(np.float64).T
    seen, kept, lost = np.zeros((3, len(series)))
    for stage in range(len(ends) - 1):
        (scale, square, rest, error), numbers = read_stage(codes, stage, positions)
        true = values[:, ends[stage] : ends[stage + 1]]
        decoded = numbers * scale[:, None]
        seen += _squared_norms(true)
        kept += _squared_norms(decoded)
        lost += _squared_norms(true - decoded)
        # The true rest comes from a difference of squares, which the rotation's float32 entries perturb.
        low, high = (np.sqrt(np.maximum(whole * (1 + way * REST_ERROR) - seen, 0)) for way in (-1, 1))
        missed = np.maximum(np.maximum(low - rest, rest - high), 0)
        bounded = (np.sqrt(lost + missed**2) <= error + slack) & np.isfinite(square + error)
        if not (bounded & (np.abs(kept + rest**2 - square) <= 2 * FLOAT32_ROUNDING * square + TINY**2)).all():
            yield "codes"
        if stage == 0:
            box = codes.boxes[positions // LANES**2, :, :, positions // LANES % LANES]
            below = box[:, :, 0] - np.column_stack([values[:, :LEAD], high])
            above = np.column_stack([values[:, :LEAD], low]) - box[:, :, 1]
            outside = np.sqrt(_squared_norms(np.maximum(np.maximum(below, above), 0)))
            if not (outside <= ROTATION_ERROR * np.sqrt(whole) + slack + TINY).all():
                yield "boxes"


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
