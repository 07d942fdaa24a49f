"""Lower bounds on the distances to the sliding windows of signals, from a pyramid of block summaries.

Sixteen consecutive windows are a *group*, and the whole blocks that they all cover are its *core*. There, a
window and the query are each summarised as a vector: the blocks' means less their own mean, and the blocks'
deviations. Those vectors are no farther apart than the points are. Z-normalising scales the signal's by an
unknown factor, so the bound is then the distance to its ray, which follows from the angle between the two.

The query has another vector for each window of a group. At a coarse level, those lie in a few *cones*, and a
product with each cone's axis bounds the whole group, 32 groups at a time. Those that this does not prune get
sixteen products at a finer level. Runs of windows are taken in *pieces*, each of which lies in one stretch
and is decoded to float32 between -1 and 1.

A search is over so soon that a return to Python for each shard would be most of its cost. So one call goes
through several *sources* of summaries, which it knows by their addresses in memory. The *place* of a window
is its start, with the number of its source in the upper bits.

docs/rounding.md derives the margins.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distindex.jit import kernel
from distindex.search.distances import AS_IS, Z_NORMALISED
from distindex.search.margins import FLOAT32_ROUNDING, UNDERFLOW
from distindex.search.pyramid import PADDING, SEGMENT, TOP_CODE, WIDTHS, Frames
from distindex.search.simd import (
    VectorType,
    address,
    aligned_empty,
    at_most,
    first_lane,
    lane_sum,
    larger,
    load_16,
    root,
    smaller,
    store,
)

#: The windows of a group.
LANES = 16
#: The most starts in a piece. Its blocks then nearly fill a whole number of vectors, at every level.
PIECE = 8192 - WIDTHS[-1]
#: Some windows, and a bound on their distances. Bit i of `lanes` stands for the place ``first + i``.
GROUP = np.dtype([("first", np.int64), ("lanes", np.int64), ("lower", np.float64)])
PIECE_GROUPS = PIECE // LANES + 1
SOURCE_SHIFT = 32
_WIDE = 32

#: A decoded summary is off by this many steps for each block: 1/2 for the points, and 1/2 for both its codes.
CODE_ERROR = 1.25
#: The share of the query's spread by which its own summaries can be off.
QUERY_ERROR = 2.0**-16
#: A smaller summary, in units of the query's spread, has no direction to speak of.
_LEAST_NORM = 1e-6
#: No piece is scaled by less, so that the reciprocal is finite.
_LEAST_UNIT = 1e-290
_NORM, _MEAN, _COSINE, _SINE, _RADIUS = range(5)
_ORIGIN, _MIDDLE, _UNIT, _STEP, _LEVEL, _RATIO, _SHARE, _WHOLE = range(8)
_ROUNDING, _PER_BLOCK, _BLOCKS, _ERROR, _WEIGHT, _TO_GUESS, _TO_SINE, _SIZE, _HEIGHT = range(9)


def _loader(stored: Any) -> Any:
    """Return ``load(array, index)``, which reads 32 numbers of an LLVM type at a flat index, as float32."""
    vector = VectorType(types.float32, _WIDE)

    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            at = address(context, builder, array, given[0], given[1], ir.VectorType(stored, _WIDE))
            value = builder.load(at, align=1)
            return value if stored == ir.FloatType() else builder.uitofp(value, vector.llvm)

        return vector(array, types.int64), generate

    return load


_load = _loader(ir.FloatType())
_load_codes = _loader(ir.IntType(16))


@intrinsic
def _reciprocal(typing: Any, vector: Any) -> Any:
    ones = vector.llvm([1.0] * vector.count)
    return vector(vector), lambda _, builder, __, given: builder.fdiv(ones, given[0])


@intrinsic
def array_at(typing: Any, address: Any, shape: Any, kind: Any) -> Any:
    """Return a view of the memory at an address, as a contiguous array of a shape and a type."""
    result = types.Array(kind.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        array = context.make_array(result)(context, builder)
        sizes = cgutils.unpack_tuple(builder, given[1])
        strides = [context.get_constant(types.intp, kind.dtype.bitwidth // 8)]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        data = builder.inttoptr(given[0], array.data.type)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return result(types.int64, types.UniTuple(types.intp, len(shape)), kind), generate


# Sources


def source_row(frames: Frames, codes: np.ndarray, values: np.ndarray | None) -> list[int]:
    """Return a source's row of the table that kernels take. The caller must keep the arrays alive."""
    addresses = [0 if array is None else array.ctypes.data for array in (values, codes, *frames)]
    return [*addresses, len(frames.stretches), *frames.scales.shape[:2]]


@kernel(allocates=False, forceinline=True)
def _summaries(row: np.ndarray) -> tuple[Frames, np.ndarray]:
    """Return the frames and the codes in a `source_row`."""
    frames = Frames(
        array_at(row[2], (row[5], 2), np.int64),
        array_at(row[3], (len(WIDTHS) + 1, row[5] + 1), np.int64),
        array_at(row[4], (row[6], row[7], 2), np.float64),
    )
    return frames, array_at(row[1], (1,), np.uint16)


# The query


class Shapes(NamedTuple):
    """A prepared query, each channel as ``origin + shift + spread * shape``, with a shape of norm 1 or 0."""

    shapes: np.ndarray  # float64[channel, point], of mean 0
    terms: np.ndarray  # float64[channel, (origin, shift, spread, gain)]
    channels: np.ndarray  # int64: which of the signal's each one is
    mode: int
    size: int  # the most points that a channel is normalised over, of which these may be only some


def make_shapes(query: np.ndarray, gains: np.ndarray, channels: np.ndarray, mode: int, size: int) -> Shapes:
    """Take apart a prepared ``query[channel, point]`` that has no NaN."""
    shapes = query - query[:, :1]
    terms = np.empty((len(query), 4))
    for shape, own, origin, gain in zip(shapes, terms, query[:, 0], gains, strict=True):
        shift = shape.sum() / len(shape)
        shape -= shift
        if spread := np.abs(shape).max():
            shape /= spread  # first, so that no square underflows
            norm = np.square(shape).sum() ** 0.5
            shape /= norm
            spread *= norm
        own[:] = origin, shift, spread, gain
    return Shapes(shapes, terms, channels, mode, size)


class QueryLevel(NamedTuple):
    """The shapes' cones at one level. In blocks that are wider than a group, groups come in *phases*.

    Each cone holds the vectors of some consecutive windows of a group; if there are 16, of just one.
    """

    level: int
    blocks: int  # in a core
    axes: np.ndarray  # float32[channel, phase, block, (mean, deviation), cone]: vectors of norm 1 or 0
    terms: np.ndarray  # float32[channel, phase, (norm, mean, cosine, sine, radius), cone]


def query_level(query: Shapes, level: int, cones: int) -> QueryLevel:
    channels, length = query.shapes.shape
    width = WIDTHS[level]
    phases = max(1, width // LANES)
    blocks = (length - phases * LANES + 1) // width
    axes = aligned_empty((channels, phases, blocks + blocks % 2, 2, cones), np.float32)
    axes.fill(0)
    terms = np.empty((channels, phases, 5, cones), np.float32)
    scratch = np.empty((2, length + 1)), np.empty((LANES + 1, 2 * blocks)), np.empty((2, LANES))
    _summarise_query(query.shapes, width, query.mode == AS_IS, axes, terms, *scratch)
    return QueryLevel(level, blocks, axes, terms)


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _to_unit(vector: np.ndarray) -> float:
    """Scale a vector to norm 1, or to 0 if it is too small, and return the norm that it is taken to have."""
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    norm = np.sqrt(total) if total > _LEAST_NORM**2 else 0.0
    scale = 1 / norm if norm else 0.0
    for i in range(len(vector)):
        vector[i] *= scale
    return norm


@kernel(allocates=False)
def _summarise_query(
    shapes: np.ndarray,
    width: int,
    has_level: bool,
    axes: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
    vectors: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Fill `axes` and `terms`, whose cosines and sines are times the least norm. The rest is scratch."""
    blocks = vectors.shape[1] // 2
    cones = axes.shape[4]
    each = LANES // cones
    share = 1 / width
    axis = vectors[LANES]
    for channel in range(len(shapes)):
        total = square = sums[0, 0] = sums[1, 0] = 0.0
        for i in range(shapes.shape[1]):
            total += shapes[channel, i]
            square += shapes[channel, i] * shapes[channel, i]
            sums[0, i + 1], sums[1, i + 1] = total, square
        for number in range(axes.shape[1] * cones):
            phase, cone = number // cones, number % cones
            for i in range(2 * blocks):
                axis[i] = 0.0
            norm = level = 0.0
            for lane in range(each):
                first = LANES * (phase + 1) - 1 - cone * each - lane
                centre = (sums[0, first + blocks * width] - sums[0, first]) * share / blocks
                for block in range(blocks):
                    at = first + block * width
                    mean = (sums[0, at + width] - sums[0, at]) * share
                    variance = (sums[1, at + width] - sums[1, at]) * share - mean * mean
                    vectors[lane, 2 * block] = mean - centre
                    vectors[lane, 2 * block + 1] = np.sqrt(max(variance, 0.0))
                sizes[0, lane], sizes[1, lane] = _to_unit(vectors[lane]), centre
                norm += sizes[0, lane] / each
                level += centre / each
                for i in range(2 * blocks):
                    axis[i] += vectors[lane, i]
            _to_unit(axis)
            least = norm
            chord = radius = 0.0
            for lane in range(each):
                turn = 0.0
                away = blocks * (sizes[1, lane] - level) * (sizes[1, lane] - level) if has_level else 0.0
                for i in range(2 * blocks):
                    difference = sizes[0, lane] * vectors[lane, i] - norm * axis[i]
                    turn += (vectors[lane, i] - axis[i]) * (vectors[lane, i] - axis[i])
                    away += difference * difference
                least = min(least, sizes[0, lane])
                chord = max(chord, min(turn, 2.0))
                radius = max(radius, away)
            for i in range(2 * blocks):
                axes[channel, phase, i >> 1, i & 1, cone] = axis[i]
            terms[channel, phase, _NORM, cone] = norm
            terms[channel, phase, _MEAN, cone] = level
            terms[channel, phase, _COSINE, cone] = (1 - chord / 2) * least
            terms[channel, phase, _SINE, cone] = np.sqrt(chord * (1 - chord / 4)) * least
            terms[channel, phase, _RADIUS, cone] = np.sqrt(radius)


# Pieces


class PieceBuffers(NamedTuple):
    """The working arrays for one piece."""

    rows: np.ndarray  # float32[channel, (mean, deviation), block]
    frames: np.ndarray  # float64[channel, 8]: how its codes and the query are scaled
    factors: np.ndarray  # float32[channel, 9]: what follows from those for the bounds of the decoded level
    squares: np.ndarray  # float32: 32 guesses for each phase, or 16 bounds for each group
    passed: np.ndarray  # int64[group, (number, lanes)]
    ones: np.ndarray  # float32: 1 for each block of a fine core, and then 0


def piece_buffers(query: Shapes, fine: QueryLevel) -> PieceBuffers:
    channels, length = query.shapes.shape
    ones = np.zeros(fine.blocks + LANES, np.float32)
    ones[: fine.blocks] = 1
    return PieceBuffers(
        rows=np.zeros((channels, 2, (PIECE + length) // WIDTHS[fine.level] + 3 * _WIDE), np.float32),
        frames=np.empty((channels, 8)),
        factors=np.empty((channels, 9), np.float32),
        squares=np.empty(LANES * (PIECE_GROUPS + 1), np.float32),
        passed=np.empty((PIECE_GROUPS + 1, 2), np.int64),
        ones=ones,
    )


class ConeBounds(NamedTuple):
    """The squared bound that the cones give each group of some pieces."""

    squares: np.ndarray  # float32: for each piece, [32 blocks, phase, block], in the piece's own unit
    firsts: np.ndarray  # int64[piece]: where its own begin

    @classmethod
    def empty(cls, pieces: int, starts: int, coarse: QueryLevel) -> "ConeBounds":
        size = starts // LANES + pieces * (_WIDE + 3) * coarse.axes.shape[1]
        return cls(np.empty(size, np.float32), np.empty(pieces, np.int64))


@kernel(allocates=False)
def _open_piece(
    frames: Frames, piece: np.ndarray, query: Shapes, own: np.ndarray
) -> tuple[int, int, int, float]:
    """Choose each channel's scale. Return the stretch, its first and last group, and the unit of distances.

    Group g of a stretch has the windows that start after its point 16 (g - 1), up to 16 g.
    """
    stretch = piece[2]
    first, last = piece[0] - frames.stretches[stretch, 0], piece[1] - 1 - frames.stretches[stretch, 0]
    head = frames.firsts[-1, stretch] + first // SEGMENT
    stop = frames.firsts[-1, stretch] + (last + query.shapes.shape[1] - 1) // SEGMENT + 1
    greatest = _LEAST_UNIT
    for channel in range(len(own)):
        stored = query.channels[channel]
        origin = frames.scales[head, stored, 0]
        low = high = step = 0.0
        for segment in range(head, stop):
            bottom = frames.scales[segment, stored, 0] - origin
            step = max(step, frames.scales[segment, stored, 1])
            low, high = min(low, bottom), max(high, bottom + TOP_CODE * frames.scales[segment, stored, 1])
        middle = (low + high) / 2
        spread = query.terms[channel, 2]
        level = (origin - query.terms[channel, 0]) + (middle - query.terms[channel, 1])
        level = level if query.mode == AS_IS else 0.0
        unit = max(high - middle, _LEAST_UNIT)
        if query.mode != Z_NORMALISED:
            unit = max(unit, max(spread, abs(level)))
        own[channel, _ORIGIN], own[channel, _MIDDLE], own[channel, _UNIT] = origin, middle, unit
        own[channel, _STEP], own[channel, _LEVEL], own[channel, _RATIO] = (
            step / unit,
            level / unit,
            spread / unit,
        )
        own[channel, _SHARE] = (spread if query.mode == Z_NORMALISED else unit) * query.terms[channel, 3]
        own[channel, _WHOLE] = spread * spread / query.size
        greatest = max(greatest, own[channel, _SHARE])
    for channel in range(len(own)):
        own[channel, _SHARE] /= greatest
    return stretch, (first + LANES - 1) // LANES, (last + LANES - 1) // LANES, greatest


@kernel(allocates=False)
def _lanes(start: int, piece: np.ndarray, stride: int) -> int:
    """Return the mask of the 16 starts from `start` on that are windows of a piece."""
    lanes = 0
    lane = piece[0] - start if start <= piece[0] else (piece[0] - start) % stride if stride > 1 else 0
    while lane < min(piece[1] - start, LANES):
        lanes |= 1 << lane
        lane += stride
    return lanes


@kernel(allocates=False)
def _decode(
    frames: Frames,
    codes: np.ndarray,
    stretch: int,
    low: int,
    high: int,
    query: Shapes,
    target: QueryLevel,
    buffers: PieceBuffers,
) -> int:
    """Decode the cores of the groups from `low` to `high`, and return the number of the first block."""
    scales, rows = buffers.frames, buffers.rows
    rounding = 2 * (target.blocks + 16) * FLOAT32_ROUNDING
    width = WIDTHS[0] << target.level
    for channel in range(len(rows)):
        scale, factors = scales[channel], buffers.factors[channel]
        factors[_ROUNDING], factors[_PER_BLOCK] = rounding, 1 / target.blocks
        factors[_BLOCKS] = target.blocks * (1 - rounding)
        factors[_ERROR] = np.sqrt(target.blocks) * (CODE_ERROR * scale[_STEP] + 4 * rounding)
        factors[_WEIGHT] = scale[_SHARE] * scale[_SHARE] * width
        factors[_TO_GUESS] = scale[_SHARE] * scale[_SHARE] * 2
        factors[_TO_SINE] = scale[_WHOLE] * width
        factors[_SIZE], factors[_HEIGHT] = scale[_RATIO], scale[_LEVEL]
    shift = 3 + target.level
    head = (LANES * low + (1 << shift) - 1) >> shift
    stop = ((LANES * high + (1 << shift) - 1) >> shift) + target.blocks
    pitch = frames.firsts[target.level, -1] + PADDING
    base = frames.firsts[target.level, stretch]
    for level in range(target.level):
        base += 2 * frames.scales.shape[1] * (frames.firsts[level, -1] + PADDING)
    for channel in range(len(rows)):
        own = query.channels[channel]
        source, to = base + 2 * own * pitch, 2 * channel * rows.shape[2] - head
        per_unit = 1 / scales[channel, _UNIT]
        for number in range((head << shift) // SEGMENT, ((stop - 1) << shift) // SEGMENT + 1):
            segment = frames.firsts[-1, stretch] + number
            bottom = (
                frames.scales[segment, own, 0] - scales[channel, _ORIGIN] - scales[channel, _MIDDLE]
            ) * per_unit
            step = frames.scales[segment, own, 1] * per_unit
            end = min(stop, (number + 1) * SEGMENT >> shift)
            for block in range(max(head, number * SEGMENT >> shift), end, _WIDE):
                store(rows, to + block, _load_codes(codes, source + block) * step + bottom)
                store(rows, to + rows.shape[2] + block, _load_codes(codes, source + pitch + block) * step)
    return head


# The bounds


@kernel(allocates=False, forceinline=True)
def _spread(total: Any, energy: Any, factors: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """From a core's sums of means and of squares: its mean, its scatter, and less and more than that."""
    level = total * factors[_PER_BLOCK]
    scatter = energy - total * level
    slack = energy * factors[_ROUNDING] + np.float32(1e-30)
    return level, scatter, scatter - slack * np.float32(4), scatter + slack * np.float32(2)


@kernel(allocates=False, forceinline=True)
def _squared_bounds(
    products: Any, core: Any, inverse: Any, terms: Any, factors: np.ndarray, mode: int
) -> tuple[Any, Any]:
    """Return a bound on one channel's part of the squared distances, and a guess at it that has no margins.

    They follow from a core's products with the cones' axes, its `_spread`, and the inverse root of the last.
    """
    norm, mean, cosine, sine, radius = terms
    level, scatter, least, _ = core
    error, weight = factors[_ERROR], factors[_WEIGHT]
    if mode == Z_NORMALISED:
        along = larger(products, 0)
        across = root(larger(least - along * along, 0))
        bounds = larger((across * cosine - along * sine - norm * (error + error)) * inverse - QUERY_ERROR, 0)
        # Both sides have the same norm, so the distance is the chord of the angle whose sine this bounds.
        sines = bounds * bounds * factors[_TO_SINE]
        chords = bounds * bounds * (1 + sines * (0.25 + sines * 0.125))
        return chords * weight, (1 - along * inverse) * factors[_TO_GUESS]
    size = norm * factors[_SIZE]
    squares = size * size * (np.float32(1) - np.float32(4) * factors[_ROUNDING]) - (size + size) * products
    if mode == AS_IS:
        apart = level + factors[_HEIGHT] - mean * factors[_SIZE]
        squares = squares + apart * apart * factors[_BLOCKS]
    bounds = root(larger(squares + least, 0)) - (error + (radius + np.float32(QUERY_ERROR)) * factors[_SIZE])
    return larger(bounds, 0) * larger(bounds, 0) * weight, (squares + scatter) * weight


@kernel(allocates=False)
def _bound_blocks(
    query: Shapes, coarse: QueryLevel, buffers: PieceBuffers, at: int, squares: np.ndarray
) -> None:
    """Write bounds to `squares`, and guesses to the buffers, for the cores that begin at 32 blocks."""
    rows = buffers.rows
    nothing = _load(rows, 0) * 0
    for channel in range(len(rows)):
        means = 2 * channel * rows.shape[2] + at
        deviations = means + rows.shape[2]
        total = energy = rest = nothing
        for block in range(coarse.blocks):
            mean, deviation = _load(rows, means + block), _load(rows, deviations + block)
            total, energy, rest = total + mean, energy + mean * mean, rest + deviation * deviation
        factors = buffers.factors[channel]
        core = _spread(total, energy + rest, factors)
        inverse = _reciprocal(root(core[3]))
        for phase in range(coarse.axes.shape[1]):
            axes, cones = coarse.axes[channel, phase], coarse.terms[channel, phase]
            least = likeliest = nothing + np.inf
            for cone in range(cones.shape[1]):
                products = others = nothing
                for block in range(coarse.blocks):
                    products = products + _load(rows, means + block) * axes[block, 0, cone]
                    others = others + _load(rows, deviations + block) * axes[block, 1, cone]
                terms = cones[0, cone], cones[1, cone], cones[2, cone], cones[3, cone], cones[4, cone]
                bounds, guesses = _squared_bounds(
                    products + others, core, inverse, terms, factors, query.mode
                )
                least, likeliest = smaller(least, bounds), smaller(likeliest, guesses)
            if channel:
                least = least + _load(squares, phase * _WIDE)
                likeliest = likeliest + _load(buffers.squares, phase * _WIDE)
            store(squares, phase * _WIDE, least)
            store(buffers.squares, phase * _WIDE, likeliest)


@kernel(allocates=False)
def bound_cones(
    sources: np.ndarray,
    pieces: np.ndarray,
    stride: int,
    query: Shapes,
    coarse: QueryLevel,
    buffers: PieceBuffers,
    bounds: ConeBounds,
    seeds: np.ndarray,
) -> None:
    """Bound every group of ``pieces[piece, (first, stop, stretch, source)]`` at the coarse level.

    `seeds` are GROUP records, with a guess at the distance as `lower`. The worst of them, which is first, is
    replaced whenever one of 32 blocks' groups promises to be nearer.
    """
    phases = coarse.axes.shape[1]
    filled = 0
    for number in range(len(pieces)):
        frames, codes = _summaries(sources[pieces[number, 3]])
        stretch, low, high, unit = _open_piece(frames, pieces[number], query, buffers.frames)
        head = _decode(frames, codes, stretch, low, high, query, coarse, buffers)
        bounds.firsts[number] = filled
        for block in range(head, (high + phases - 1) // phases + 1, _WIDE):
            _bound_blocks(query, coarse, buffers, block - head, bounds.squares[filled:])
            filled += phases * _WIDE
            if not len(seeds):
                continue
            seed = seeds[0]
            likeliest = (seed["lower"] / unit) * (seed["lower"] / unit)
            is_replaced = False
            for phase in range(phases):
                alive = at_most(_load(buffers.squares, phase * _WIDE), likeliest)
                while alive:
                    lane = first_lane(alive)
                    alive &= alive - 1
                    if buffers.squares[phase * _WIDE + lane] >= likeliest:
                        continue
                    start = frames.stretches[stretch, 0] + LANES * ((block + lane) * phases - phase - 1) + 1
                    lanes = _lanes(start, pieces[number], stride)
                    if lanes:
                        likeliest = buffers.squares[phase * _WIDE + lane]
                        seed["first"] = (pieces[number, 3] << SOURCE_SHIFT) + start
                        seed["lanes"], is_replaced = lanes, True
            if is_replaced:
                first, lanes, guess = seed["first"], seed["lanes"], np.sqrt(max(likeliest, 0.0)) * unit
                at = 0
                while at + 1 < len(seeds) and seeds[at + 1]["lower"] > guess:
                    seeds[at] = seeds[at + 1]
                    at += 1
                seeds[at]["first"], seeds[at]["lanes"], seeds[at]["lower"] = first, lanes, guess


@kernel(allocates=False, forceinline=True)
def _bound_windows(query: Shapes, fine: QueryLevel, buffers: PieceBuffers, group: int, head: int) -> Any:
    """Return the squared bounds of a group's windows."""
    shift = 3 + fine.level
    first = (LANES * group + (1 << shift) - 1) >> shift
    phase = (first << shift) // LANES - group
    squares = nothing = load_16(buffers.ones, 0) * 0
    for channel in range(len(buffers.rows)):
        means, deviations = buffers.rows[channel, 0], buffers.rows[channel, 1]
        axes, own = fine.axes[channel, np.uint64(phase)], fine.terms[channel, np.uint64(phase)]
        total = energy = a = b = c = d = nothing
        for block in range(0, fine.blocks, LANES):
            counted = load_16(buffers.ones, block)
            mean = load_16(means, first - head + block) * counted
            deviation = load_16(deviations, first - head + block) * counted
            total, energy = total + mean, energy + mean * mean + deviation * deviation
        for pair in range(len(axes) // 2):
            even, odd = np.uint64(first - head + 2 * pair), np.uint64(first - head + 2 * pair + 1)
            at = 4 * LANES * pair
            a = a + load_16(axes, at) * means[even]
            b = b + load_16(axes, at + LANES) * deviations[even]
            c = c + load_16(axes, at + 2 * LANES) * means[odd]
            d = d + load_16(axes, at + 3 * LANES) * deviations[odd]
        norms = load_16(own, _NORM * LANES)
        terms = norms, load_16(own, _MEAN * LANES), norms, np.float32(0), np.float32(0)
        factors = buffers.factors[channel]
        core = _spread(lane_sum(total), lane_sum(energy), factors)
        inverse = np.float32(1) / np.sqrt(core[3])
        squares = squares + _squared_bounds((a + b) + (c + d), core, inverse, terms, factors, query.mode)[0]
    return squares


@kernel(allocates=False)
def bound_groups(
    sources: np.ndarray,
    piece: np.ndarray,
    stride: int,
    query: Shapes,
    coarse: QueryLevel,
    fine: QueryLevel,
    buffers: PieceBuffers,
    coarse_squares: np.ndarray,
    limit: float,
    most_tried: float,
    groups: np.ndarray,
) -> tuple[int, int]:
    """List in `groups` the windows of a piece that neither level shows to be beyond `limit`.

    Returns how many groups the cones leave, and how many are listed. If the first is more than `most_tried`,
    the fine level is not tried and nothing is listed.
    """
    frames, codes = _summaries(sources[piece[3]])
    stretch, low, high, unit = _open_piece(frames, piece, query, buffers.frames)
    underflow = UNDERFLOW
    for channel in range(len(query.terms)):
        underflow += UNDERFLOW * query.terms[channel, 3]
    most = ((limit + underflow) / unit) * ((limit + underflow) / unit)
    phases = coarse.axes.shape[1]
    passed = buffers.passed
    tried = at = 0
    for block in range((low + phases - 1) // phases, (high + phases - 1) // phases + 1, _WIDE):
        for phase in range(phases):
            alive = at_most(_load(coarse_squares, at), most)
            at += _WIDE
            while alive:
                group = (block + first_lane(alive)) * phases - phase
                alive &= alive - 1
                passed[np.uint64(tried), 0] = group
                tried += (low <= group) & (group <= high)
    if not 0 < tried <= most_tried:
        return tried, 0
    head = _decode(frames, codes, stretch, low, high, query, fine, buffers)
    # No branch in this loop depends on a bound, so that the CPU works on several groups at once.
    near = 0
    for number in range(tried):
        group = passed[number, 0]
        squares = _bound_windows(query, fine, buffers, group, head)
        store(buffers.squares, near * LANES, squares)
        lanes = at_most(squares, most)
        passed[np.uint64(near), 0], passed[np.uint64(near), 1] = group, lanes
        near += lanes != 0
    count = 0
    for number in range(near):
        start = frames.stretches[stretch, 0] + LANES * (passed[number, 0] - 1) + 1
        least = np.float32(np.inf)
        for lane in range(LANES):
            least = min(least, buffers.squares[np.uint64(number * LANES + lane)])
        groups[count]["first"] = (piece[3] << SOURCE_SHIFT) + start
        groups[count]["lanes"] = _lanes(start, piece, stride) & passed[number, 1]
        groups[count]["lower"] = np.sqrt(np.float64(least)) * unit - underflow
        count += groups[count]["lanes"] != 0
    return tried, count
