"""The byte layout of the staged int8 codes, and writing and reading it.

A series' coefficients are divided into *stages* of growing width, each scalar-quantised by itself. Series lie
in *tiles* of 64 consecutive positions, one in each SIMD lane. For each stage a tile has one record::

    float32[64] scale     a code times this is a coefficient
    float32[64] square    the squared norm of the decoded coefficients so far, plus rest²
    float32[64] rest      the residual norm: that of the coefficients in later stages
    float32[64] error     at least the norm of all quantisation and rounding so far
    uint8[width / 4, 64, 4] codes, each 128 above its value

A stage's records are contiguous, and 16 of them are a *page*, the unit of fetching and of checksums. Each
tile also has a bounding *box*: the range of its first 16 coefficients and of the norm of the others.
"""

from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.jit.sorting import argsort
from distindex.search.margins import OUTWARD, ROTATION_ERROR, TINY
from distindex.search.simd import LANES

#: The width of the first stage, of which every stage's is a multiple.
LEAD = 16
PAGE_TILES = 16
#: A wider stage's dot products could overflow int32.
MAX_WIDTH = 1 << 15
#: The byte at which each field starts in a record.
SCALE, SQUARE, REST, ERROR, CODES = (4 * LANES * field for field in range(5))


class Codes(NamedTuple):
    """The codes of one shard, of which only some pages may have been fetched."""

    data: np.ndarray  # uint8
    present: np.ndarray  # bool[stage, page]
    ends: np.ndarray  # int64[stages + 1]; stage s holds coefficients ends[s]:ends[s + 1]
    offsets: np.ndarray  # int64[stages + 1]; where each stage starts in data
    boxes: np.ndarray  # float32[tile // 64, LEAD + 1, (least, most), tile % 64]
    levels: np.ndarray  # float64[position], which the codes leave out; empty unless the basis has a `flat`


# Sizes and offsets


def padded(length: int) -> int:
    """Return how many coefficients a series has, with the zeros that fill its last stage."""
    return -(-length // LEAD) * LEAD


def stage_ends(sample: np.ndarray, *, whole: bool) -> np.ndarray:
    """Choose `Codes.ends` for a shard, from a sample of its padded coefficients.

    They double up to the full length or, unless `whole`, stop at 16 and 64 to keep windows small. A stage
    that holds hardly more than its even share of the energy would prune nothing, so it joins the next.
    """
    width = sample.shape[1]
    energy = np.cumsum(np.square(sample, dtype=np.float64).sum(axis=0))
    ends = [end for end in (LEAD << i for i in range(1, 32)) if end < width]
    useful = [end for end in ends if end >= MAX_WIDTH or energy[end - 1] >= 1.25 * energy[-1] * end / width]
    later = [*useful, width] if whole else [min(4 * LEAD, width)]
    return np.unique([0, LEAD, *later]).astype(np.int64)


def tile_count(count: int) -> int:
    return -(-count // LANES)


def stage_offsets(ends: np.ndarray, count: int, header: int) -> np.ndarray:
    """Return the byte at which each stage starts, and the end of the last, after `header` bytes."""
    record_bytes = CODES + LANES * np.diff(ends)
    return header + np.cumsum([0, *(record_bytes * tile_count(count))], dtype=np.int64)


def page_edges(ends: np.ndarray, count: int, header: int) -> np.ndarray:
    """Return the byte at which each page starts, stage after stage, and the end of the last."""
    offsets = stage_offsets(ends, count, header)
    tiles = np.arange(0, tile_count(count), PAGE_TILES)
    starts = offsets[:-1, None] + (CODES + LANES * np.diff(ends))[:, None] * tiles
    return np.append(starts, offsets[-1])


def box_shape(count: int) -> tuple[int, ...]:
    """Return the shape of `Codes.boxes` for a shard of `count` series."""
    return tile_count(tile_count(count)), LEAD + 1, 2, LANES


def lane_masks(chosen: np.ndarray) -> np.ndarray:
    """Pack a boolean for each position into an int64 mask for each tile."""
    packed = np.zeros(tile_count(len(chosen)) * 8, np.uint8)
    packed[: -(-len(chosen) // 8)] = np.packbits(chosen, bitorder="little")
    return packed.view(np.int64)


@kernel(allocates=False, forceinline=True)
def record_at(codes: Codes, stage: int, tile: int) -> int:
    """Return the byte at which a tile's record for a stage starts."""
    return codes.offsets[stage] + tile * (CODES + LANES * (codes.ends[stage + 1] - codes.ends[stage]))


# Writing and reading


def empty_codes(ends: np.ndarray, count: int, header: int, levelled: bool) -> Codes:
    """Allocate codes for `encode_tiles` to fill."""
    offsets = stage_offsets(ends, count, header)
    tiles = tile_count(count)
    boxes = np.empty(box_shape(count), np.float32)
    boxes[:, :, 0] = np.inf
    boxes[:, :, 1] = -np.inf
    present = np.ones((len(ends) - 1, -(-tiles // PAGE_TILES)), np.bool_)
    levels = np.empty(count if levelled else 0)
    return Codes(np.zeros(offsets[-1], np.uint8), present, ends, offsets, boxes, levels)


@kernel
def tile_order(coefficients: np.ndarray, position: int) -> np.ndarray:
    """Return an order for the series of a leaf at `position`, under which its tiles have small boxes.

    As in a k-d tree, runs are halved, at a tile's edge, along the leading coefficient that varies most.
    """
    order = np.empty(len(coefficients), np.int64)
    for i in range(len(order)):
        order[i] = i
    stops = np.empty(64, np.int64)  # of the runs that are still to do, the first last
    stops[0] = len(order)
    depth = 1
    low = 0
    while depth:
        high = stops[depth - 1]
        first, last = (position + low) // LANES, (position + high - 1) // LANES
        if first >= last:
            low = high
            depth -= 1
            continue
        sums = np.zeros(LEAD)
        squares = np.zeros(LEAD)
        for i in range(low, high):
            for j in range(LEAD):
                value = np.float64(coefficients[order[i], j])
                sums[j] += value
                squares[j] += value * value
        along = 0
        for j in range(LEAD):
            squares[j] -= sums[j] * sums[j] / (high - low)
            if squares[j] > squares[along]:
                along = j
        run = np.empty(high - low, np.int64)
        keys = np.empty(high - low)
        for i in range(len(run)):
            run[i] = order[low + i]
            keys[i] = coefficients[run[i], along]
        for i, source in enumerate(argsort(keys)):
            order[low + i] = run[source]
        stops[depth] = (first + last + 1) // 2 * LANES - position
        depth += 1
    return order


@kernel
def encode_tiles(codes: Codes, coefficients: np.ndarray, order: np.ndarray, position: int) -> None:
    """Encode the rows of `coefficients`, in `order`, at the positions from `position` on."""
    ends = codes.ends
    floats = codes.data.view(np.float32)
    words = codes.data.view(np.uint32)
    rounded = np.empty(ends[-1], np.uint8)
    later = np.empty(len(ends))  # the squared norm of each stage and all after it
    fours = rounded.view(np.uint32)
    for i in range(len(order)):
        values = coefficients[order[i]]
        tile, lane = divmod(position + i, LANES)
        later[-1] = _square(values[ends[-1] :])
        for stage in range(len(ends) - 2, -1, -1):
            later[stage] = later[stage + 1] + _square(values[ends[stage] : ends[stage + 1]])
        rotation_error = ROTATION_ERROR * np.sqrt(later[0]) + TINY
        kept = lost = 0.0
        for stage in range(len(ends) - 1):
            scale, stage_kept, stage_lost = _round_stage(values[ends[stage] : ends[stage + 1]], rounded)
            kept += stage_kept
            lost += stage_lost
            rest = np.float32(np.sqrt(later[stage + 1]))
            at = record_at(codes, stage, tile) // 4 + lane
            floats[at + SCALE // 4] = scale
            floats[at + SQUARE // 4] = kept + np.float64(rest) ** 2
            floats[at + REST // 4] = rest
            floats[at + ERROR // 4] = (np.sqrt(lost) + rotation_error) * OUTWARD
            for group in range((ends[stage + 1] - ends[stage]) // 4):
                words[at + CODES // 4 + group * LANES] = fours[group]
        box = codes.boxes[tile // LANES]
        for j in range(LEAD + 1):
            value = values[j] if j < LEAD else np.float32(np.sqrt(later[1]))
            box[j, 0, tile % LANES] = min(box[j, 0, tile % LANES], value)
            box[j, 1, tile % LANES] = max(box[j, 1, tile % LANES], value)


@kernel(allocates=False, forceinline=True, fastmath={"reassoc", "contract", "nnan", "nsz"})
def _round_stage(values: np.ndarray, out: np.ndarray) -> tuple[np.float32, float, float]:
    """Quantise one stage. Return the scale, and the squared norms of the decoded values and the error."""
    peak: Any = np.float32(0)
    for j in range(len(values)):
        peak = max(peak, abs(values[j]))
    scale = np.float32(max(peak / 127, 1e-30))
    inverse = np.float32(1) / scale
    kept = 0.0
    lost = 0.0
    for j in range(len(values)):
        code = np.rint(values[j] * inverse)
        out[j] = np.int32(code) + 128
        decoded = np.float64(code) * scale
        kept += decoded * decoded
        lost += (values[j] - decoded) ** 2
    return scale, kept, lost


@kernel(allocates=False, forceinline=True, fastmath={"reassoc", "contract"})
def _square(values: np.ndarray) -> float:
    total = 0.0
    for j in range(len(values)):
        total += np.float64(values[j]) ** 2
    return total


def read_stage(codes: Codes, stage: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``float64[(scale, square, rest, error), position]`` and the signed codes of some positions."""
    tile, lane = divmod(positions, LANES)
    width = int(codes.ends[stage + 1] - codes.ends[stage])
    records = codes.data[codes.offsets[stage] : codes.offsets[stage + 1]].view(np.uint32)
    words = records.reshape(-1, CODES // 4 // LANES + width // 4, LANES)[tile, :, lane]
    fields = words[:, :4].copy().view(np.float32).astype(np.float64)
    return fields.T, words[:, 4:].copy().view(np.uint8) - 128.0
