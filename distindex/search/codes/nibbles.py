"""Four-bit codes, which spare a lone query most of the bytes that it would read.

A batch reads each tile once for many queries, but a lone query is bound by memory. So a process that answers
such queries derives *nibbles* from a shard's int8 codes, and tests a tile's series on those first. They are
never stored, and so serve every format. A tile's row of `Nibbles.rows` is of one of two kinds.

Where the first stage prunes, the row has each series' *cell* in the tile's box, which is cut into 16 parts
along 15 coefficients and the norm of those after the first stage. The tile's *radius* is the farthest that
any series lies from the centre of its cell::

    uint32[2, 64]    bits 4i to 4i + 3 of word w are the part along side 8w + i; the last, less 8, is signed

Where nothing prunes, the row has the high half of every code, and the radius is the tile's largest error::

    float32[64] square         as in the last stage
    float32[64] spill          at least the norm of what the low halves add, about their middle
    float32[2, 64] scale       of each of the two stages
    uint8[width / 8, 64, 4]    a byte has the halves of two groups, the first in its low bits

`Nibbles.low_halves` are paired likewise. They lie series after series, since few of a tile's are needed.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distindex.jit import kernel
from distindex.search.bases import Basis
from distindex.search.codes.bounds import COARSE, QueryCodes, add_stage, box_limit, rounded_at
from distindex.search.codes.products import OFFSET, halved_dots
from distindex.search.codes.tiles import CODES, ERROR, LEAD, REST, SCALE, SQUARE, Codes, record_at, tile_count
from distindex.search.margins import CELL_ERROR, OUTWARD, SPILL_ERROR, TINY
from distindex.search.simd import (
    I32,
    LANES,
    SIDE,
    VectorType,
    address,
    aligned_empty,
    at_most,
    broadcast,
    first_lane,
    lane_sum,
    load,
    load_16,
    prefetch,
    prefetch_line,
    store,
    zeros,
)

#: The words in a row of cells.
CELL_WORDS = 2 * LANES
#: The word at which each field starts in a row of halves.
_SQUARE, _SPILL, _SCALES, _HIGH = 0, LANES, 2 * LANES, 4 * LANES
_TILES_AHEAD = 6
_TILES_BEHIND = 2
_PARTS = 16
#: The mean of a code's low half.
_MIDDLE = 7.5
#: Cells prune only if the first stage holds this share of a typical series' squared norm.
_LEADING_SHARE = 2 / 3
#: Narrower codes are too few bytes for their halves to save any.
_LEAST_HALVED = 64
_SAMPLED_TILES = 64


# Deriving them


class Nibbles(NamedTuple):
    """Those of one shard, or by default none."""

    rows: np.ndarray = np.empty((0, 0), np.uint32)  # [tile, word]
    low_halves: np.ndarray = np.empty((0, 0), np.uint8)  # [position, byte]
    radii: np.ndarray = np.empty(0, np.float32)  # [tile]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


def derive_nibbles(codes: Codes, count: int, room: int, may_halve: bool = True) -> Nibbles | None:
    """Return the nibbles of `count` series, unless they are no help, lack pages, or exceed `room` bytes."""
    tiles, words = tile_count(count), _row_words(codes)
    low_words = max(words - _HIGH, 0)
    if not words or (low_words and not may_halve) or 4 * tiles * (words + low_words + 1) > room:
        return None
    low_halves = aligned_empty((tiles * LANES + 1, 4 * low_words // LANES), np.uint8)  # a block may overrun
    nibbles = Nibbles(aligned_empty((tiles, words), np.uint32), low_halves, np.empty(tiles, np.float32))
    _fill(nibbles, codes, count)
    return nibbles


@kernel
def _fill(nibbles: Nibbles, codes: Codes, count: int) -> None:
    if nibbles.rows.shape[1] == CELL_WORDS:
        _find_cells(codes, nibbles, count)
    else:
        _halve_codes(codes, nibbles)


def _row_words(codes: Codes) -> int:
    if not codes.present[0].all():
        return 0
    records = codes.data[codes.offsets[0] : codes.offsets[1]].view(np.float32).reshape(-1, 8, LANES)
    sample = records[:: -(-len(records) // _SAMPLED_TILES)]
    square, rest = sample[:, SQUARE // 4 // LANES], sample[:, REST // 4 // LANES]
    if np.mean(rest**2 <= (1 - _LEADING_SHARE) * square) >= 0.5:
        return CELL_WORDS
    is_even = len(codes.ends) == 3 and codes.ends[-1] >= _LEAST_HALVED  # see `stage_ends`
    return _HIGH + LANES * int(codes.ends[-1]) // 8 if is_even and codes.present.all() else 0


@kernel(allocates=False, forceinline=True)
def _box_row(side: int) -> int:
    return side + (side == LEAD - 1)


@kernel
def _find_cells(codes: Codes, nibbles: Nibbles, count: int) -> None:
    rows, radii = nibbles.rows, nibbles.radii
    floats, words = codes.data.view(np.float32), codes.data.view(np.uint32)
    values, missed = np.empty(LANES), np.empty(LANES)
    for tile in range(len(radii)):
        at = record_at(codes, 0, tile) // 4
        scale, rest, error = floats[at + SCALE // 4 :], floats[at + REST // 4 :], floats[at + ERROR // 4 :]
        missed[:] = 0
        rows[tile] = 0
        extent = 0.0
        for side in range(LEAD):
            fours = words[at + CODES // 4 + side // 4 * LANES :]
            for lane in range(LANES):
                code = np.float64(np.int32(fours[lane] >> side % 4 * 8 & 255) - OFFSET)
                values[lane] = rest[lane] if side == LEAD - 1 else code * scale[lane]
            ends = codes.boxes[tile // LANES, _box_row(side), :, tile % LANES]
            extent += np.float64(max(-ends[0], ends[1])) ** 2
            width = (np.float64(ends[1]) - ends[0]) / _PARTS
            first, inverse = ends[0] + width / 2, 1 / max(width, TINY)
            cells, sign = rows[tile, side // 8 * LANES :], 8 * (side % 8 == 7)
            for lane in range(LANES):
                part = min(max(np.rint((values[lane] - first) * inverse), 0.0), _PARTS - 1.0)
                cells[lane] |= (np.int32(part) ^ sign) << side % 8 * 4
                missed[lane] += (values[lane] - (first + part * width)) ** 2
        radius = 0.0
        for lane in range(min(LANES, count - tile * LANES)):
            radius = max(radius, np.sqrt(missed[lane]) + error[lane])
        radii[tile] = (radius + CELL_ERROR * np.sqrt(extent) + TINY) * OUTWARD


@kernel
def _halve_codes(codes: Codes, nibbles: Nibbles) -> None:
    rows, radii = nibbles.rows, nibbles.radii
    floats, words = codes.data.view(np.float32), codes.data.view(np.uint32)
    low_words, pairs = nibbles.low_halves.view(np.uint32), codes.ends[-1] // 8
    lows = np.empty((pairs, LANES), np.uint32)
    spills, squares = np.empty(LANES), np.empty(LANES, np.uint32)
    for tile in range(len(radii)):
        row = rows[tile]
        terms = row.view(np.float32)
        spills[:] = 0
        for stage in range(2):
            at = record_at(codes, stage, tile) // 4
            first = codes.ends[stage] // 8
            squares[:] = 0
            for pair in range(first, codes.ends[stage + 1] // 8):
                both = words[at + CODES // 4 + 2 * LANES * (pair - first) :]
                _halve_groups(both, both[LANES:], row[_HIGH + pair * LANES :], lows[pair], squares)
            for lane in range(LANES):
                terms[_SCALES + stage * LANES + lane] = scale = floats[at + SCALE // 4 + lane]
                spills[lane] += squares[lane] * (np.float64(scale) / 2) ** 2
        at = record_at(codes, 1, tile) // 4
        radii[tile] = 0
        for lane in range(LANES):
            terms[_SQUARE + lane] = floats[at + SQUARE // 4 + lane]
            terms[_SPILL + lane] = np.sqrt(spills[lane]) * OUTWARD
            radii[tile] = max(radii[tile], floats[at + ERROR // 4 + lane])
            own = low_words[tile * LANES + lane]
            for pair in range(pairs):
                own[pair] = lows[pair, lane]


@kernel(allocates=False, forceinline=True)
def _halve_groups(a: np.ndarray, b: np.ndarray, high: np.ndarray, low: np.ndarray, sums: np.ndarray) -> None:
    """Pack the halves of two groups of codes. Add to `sums` the squares of twice the centred low halves."""
    for lane in range(LANES):
        high[lane] = a[lane] >> 4 & 0x0F0F0F0F | b[lane] & 0xF0F0F0F0
        low[lane] = a[lane] & 0x0F0F0F0F | b[lane] << 4 & 0xF0F0F0F0
    for lane in range(LANES):
        total = 0
        for shift in range(0, 32, 4):
            twice = 2 * (low[lane] >> shift & 15) - 15
            total += twice * twice
        sums[lane] += total


# Pruning for a lone query


@kernel
def prepare_query(codes: Codes, nibbles: Nibbles | None, qcodes: QueryCodes, basis: Basis) -> np.ndarray:
    """Code as much of the query as `prune_group` needs, and return scratch space for that."""
    scratch = np.empty(LANES * LANES + codes.ends[-1] + 4 * SIDE, np.float32)
    if nibbles is None:
        return scratch
    if nibbles.rows.shape[1] > CELL_WORDS:
        if qcodes.ready[0] == 1:
            add_stage(qcodes, basis, codes.ends, 0)
        _pair_query(codes, qcodes, scratch[LANES * LANES :])
    return scratch


@kernel(allocates=False, forceinline=True)
def fetch_first(nibbles: Nibbles | None, group: int, tiles: int) -> None:
    """Start loading what `prune_group` reads first. It fetches the rest itself."""
    if nibbles is None:
        return
    if nibbles.rows.shape[1] == CELL_WORDS:
        for _ in range(_TILES_AHEAD):
            tiles = _fetch_cells(nibbles, group, tiles)


@kernel(allocates=False, forceinline=True)
def prune_group(
    codes: Codes,
    nibbles: Nibbles | None,
    qcodes: QueryCodes,
    group: int,
    tiles: int,
    bsf: float,
    alive: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """For each i in the mask `tiles`, clear in ``alive[i]`` the lanes that are surely beyond `bsf`."""
    if nibbles is None:
        return
    if nibbles.rows.shape[1] == CELL_WORDS:
        _prune_by_cells(codes, nibbles, qcodes, group, tiles, bsf, alive, scratch)
    elif nibbles.rows.shape[1]:
        _prune_by_halves(codes, nibbles, qcodes, group, tiles, bsf, alive, scratch)


def _bits_loader(stored: Any, lanes: int) -> Any:
    """Return ``load(array, index, bits)``, which reads integers as float32 with all other bits cleared."""
    kind, words, vector = (
        ir.VectorType(stored, lanes),
        ir.VectorType(I32, lanes),
        VectorType(types.float32, lanes),
    )

    @intrinsic
    def load_bits(typing: Any, array: Any, index: Any, bits: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            loaded = builder.load(address(context, builder, array, given[0], given[1], kind), align=1)
            mask = broadcast(builder, builder.trunc(given[2], I32), lanes)
            return builder.sitofp(builder.and_(builder.zext(loaded, words), mask), vector.llvm)

        return vector(array, types.int64, types.int64), generate

    return load_bits


_load_of_words = _bits_loader(I32, LANES)
_load_of_bytes = _bits_loader(ir.IntType(8), SIDE)


@kernel(allocates=False, forceinline=True)
def _fetch_cells(nibbles: Nibbles, group: int, tiles: int) -> int:
    """Start loading the row of the first of some tiles, and return the others."""
    if tiles:
        for word in range(0, CELL_WORDS, 16):
            prefetch_line(nibbles.rows, (group * LANES + first_lane(tiles)) * CELL_WORDS + word)
    return tiles & tiles - 1


@kernel(allocates=False)
def _prune_by_cells(
    codes: Codes,
    nibbles: Nibbles,
    qcodes: QueryCodes,
    group: int,
    tiles: int,
    bsf: float,
    alive: np.ndarray,
    sides: np.ndarray,
) -> None:
    """`sides` gets each side's width and first centre, for all the tiles. A width shifts its part down."""
    for side in range(LEAD):
        at = (group * (LEAD + 1) + _box_row(side)) * 2 * LANES
        least = load(codes.boxes, at)
        width = (load(codes.boxes, at + LANES) - least) * (1 / _PARTS)
        first = least + width * (8.5 if side % 8 == 7 else 0.5)
        store(sides, 2 * side * LANES, width * (1 / (1 << side % 8 * 4)))
        store(sides, (2 * side + 1) * LANES, first - qcodes.lead[0, _box_row(side)])
    reach = np.sqrt(box_limit(qcodes, 0, bsf))
    ahead = tiles
    for _ in range(_TILES_AHEAD):
        ahead &= ahead - 1
    while tiles:
        ahead = _fetch_cells(nibbles, group, ahead)
        i = first_lane(tiles)
        tiles &= tiles - 1
        tile = group * LANES + i
        limit = (reach + nibbles.radii[np.uint64(tile)]) ** 2
        total = _add_gaps(zeros(), nibbles.rows, tile * CELL_WORDS, sides, i)
        lanes = at_most(total, limit)
        if lanes:
            total = _add_gaps(total, nibbles.rows, tile * CELL_WORDS + LANES, sides, i + LEAD * LANES)
            lanes = at_most(total, limit)
        alive[np.uint64(i)] &= lanes


@kernel(allocates=False, forceinline=True)
def _add_gaps(total: Any, rows: np.ndarray, word: int, sides: np.ndarray, at: int) -> Any:
    """Add the squared gaps between the query and the cells' centres, along the eight sides in a word."""
    for i in range(8):
        width, first = sides[np.uint64(at + 2 * i * LANES)], sides[np.uint64(at + (2 * i + 1) * LANES)]
        gap = _load_of_words(rows, word, 15 << 4 * i) * width + first
        total = total + gap * gap
    return total


@kernel(allocates=False)
def _prune_by_halves(
    codes: Codes,
    nibbles: Nibbles,
    qcodes: QueryCodes,
    group: int,
    tiles: int,
    bsf: float,
    alive: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """A tile's low halves are added some tiles after its high ones, and arrive from memory meanwhile."""
    needed, query = scratch[: LANES * LANES], scratch[LANES * LANES :]
    size = codes.ends[-1] // 2
    for i in range(LANES + _TILES_BEHIND):
        if i < LANES and tiles >> i & 1:
            tile = group * LANES + i
            alive[i] = lanes = alive[i] & _lanes_by_high_halves(
                codes, nibbles, qcodes, tile, bsf, needed[i * LANES :]
            )
            while lanes:
                for byte in range(0, size, 64):
                    prefetch_line(nibbles.low_halves, (tile * LANES + first_lane(lanes)) * size + byte)
                lanes &= lanes - 1
        behind = i - _TILES_BEHIND
        lanes = alive[behind] if behind >= 0 and tiles >> behind & 1 else 0
        while lanes:
            lane = first_lane(lanes)
            lanes &= lanes - 1
            if needed[behind * LANES + lane] > _low_dot(codes, nibbles, group * LANES + behind, lane, query):
                alive[behind] &= ~(1 << lane)


@kernel(allocates=False, forceinline=True)
def _lanes_by_high_halves(
    codes: Codes, nibbles: Nibbles, qcodes: QueryCodes, tile: int, bsf: float, needed: np.ndarray
) -> int:
    """Write what the low halves must add to twice a dot product, for a series to be within `bsf`.

    Returns the lanes where they might: by Cauchy-Schwarz they add at most the spill times the query's norm.
    """
    rows, words = nibbles.rows, nibbles.rows.shape[1]
    row = tile * words
    prefetch(rows, row + words)
    squares = load(rows, row + _SQUARE)
    for stage in range(2):
        low, high = codes.ends[stage], codes.ends[stage + 1]
        terms = qcodes.terms[stage, COARSE, 0]
        query = (qcodes.rounded, (rounded_at(1, low, high, COARSE, 0),), (terms["correction"],))
        at = row + _HIGH + 8 * low
        (products,) = halved_dots(rows, at, at + words, high - low, *query)
        products = products + terms["correction"] * (-_MIDDLE / OFFSET)
        squares = squares - products * (load(rows, row + _SCALES + stage * LANES) * terms["step"])
    whole = qcodes.terms[1, COARSE, 0]
    limit = nibbles.radii[tile] + (bsf + whole["error"])
    most = load(rows, row + _SPILL) * (2 * OUTWARD * np.sqrt(whole["square"]))
    excess = squares - (limit * limit - whole["square"]) - most * SPILL_ERROR
    store(needed, 0, excess)
    return at_most(excess, most)


@kernel(allocates=False, forceinline=True)
def _pair_query(codes: Codes, qcodes: QueryCodes, out: np.ndarray) -> None:
    """Write twice the query's decoded coarse code, in blocks that each meet 16 bytes of low halves.

    A block has the factors of the bytes' low bits, and then of their high bits. The two stages share the
    first 16 bytes, so each has a block for those, with zeros for the other.
    """
    for j in range(len(out)):
        out[j] = 0
    for stage in range(2):
        low, high = codes.ends[stage], codes.ends[stage + 1]
        rounded = qcodes.rounded[rounded_at(1, low, high, COARSE, 0) :]
        step = qcodes.terms[stage, COARSE, 0]["step"]
        for j in range(high - low):
            byte, is_high = (low + j >> 3 << 2) + (j & 3), j >> 2 & 1
            block = stage + byte // SIDE
            out[(2 * block + is_high) * SIDE + byte % SIDE] = rounded[j] * step / (16 if is_high else 1)


@kernel(allocates=False, forceinline=True)
def _low_dot(codes: Codes, nibbles: Nibbles, tile: int, lane: int, query: np.ndarray) -> float:
    """Return what a series' low halves add to twice its dot product."""
    size = codes.ends[-1] >> 1
    at = (tile * LANES + lane) * size
    later = _block_products(nibbles.low_halves, at, query, 1)
    for block in range(1, -(-size // SIDE)):
        later = later + _block_products(nibbles.low_halves, at + block * SIDE, query, block + 1)
    scales = nibbles.rows[tile, _SCALES + lane], nibbles.rows[tile, _SCALES + LANES + lane]
    first = _block_products(nibbles.low_halves, at, query, 0) * np.uint32(scales[0]).view(np.float32)
    return lane_sum(first + later * np.uint32(scales[1]).view(np.float32))


@kernel(allocates=False, forceinline=True)
def _block_products(halves: np.ndarray, at: int, query: np.ndarray, block: int) -> Any:
    low = (_load_of_bytes(halves, at, 0x0F) - _MIDDLE) * load_16(query, 2 * block * SIDE)
    return low + (_load_of_bytes(halves, at, 0xF0) - 16 * _MIDDLE) * load_16(query, (2 * block + 1) * SIDE)
