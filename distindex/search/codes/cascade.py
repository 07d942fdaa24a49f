"""The lower-bound cascade of Euclidean search in one shard: DSTree nodes, tile boxes, then stage after stage.

Each query first scans its home leaf, which gives it a best-so-far (`bsf`). The tiles that the tree and the
boxes do not prune are then taken in storage order, each once for all the queries that need it. The series
that pass every stage become candidates. No raw series is touched. If the shard has `nibbles`, a lone query
tries those before the first stage.

Work flows through a queue of (tile, query) pairs, in which the pairs of one tile are adjacent. So the inner
loop has no branch that depends on a bound, a batch finds its tile in cache, and a lone query prefetches the
next tiles. An index `q` counts within the batch, and ``queries[q]`` is that query's row of the thresholds.

A scan under another normalisation, or with limits of size and level, has a `Conversion`. The thresholds and
the candidates are then in the distance that is wanted. Without one, the code for it is compiled away, as
is that for nibbles.
"""

from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.bases import Basis
from distindex.search.candidates import CANDIDATE, Thresholds, best_so_far, compact, offer
from distindex.search.codes.bounds import (
    COARSE,
    QueryCodes,
    add_stage,
    box_gaps,
    box_limit,
    box_lower,
    encode_queries,
    fine_dot,
    intervals,
    rounded_at,
    with_level,
)
from distindex.search.codes.nibbles import Nibbles, fetch_first, prepare_query, prune_group
from distindex.search.codes.products import BLOCK, dots
from distindex.search.codes.tiles import CODES, ERROR, PAGE_TILES, REST, SCALE, SQUARE, Codes, record_at
from distindex.search.distances import CENTRED
from distindex.search.dstree import Tree, home_leaf, lower_bound
from distindex.search.margins import OUTWARD
from distindex.search.moments import Conversion, admitted, converted, fetch_ahead, may_be_within, stored_limit
from distindex.search.simd import LANES, at_most, first_lane, larger, load, prefetch, root, store, zeros

#: The outcomes of a scan, by rising precedence: finished, lacking pages, or out of capacity for candidates.
DONE, PAGES_MISSING, FULL = range(3)

#: Once there is a best-so-far, the home leaf of a smaller shard than this seldom tightens it. Nor is it
#: worth scanning first for a batch, whose home leaves share no tile.
_SEEDED_FROM = 1 << 16
#: In a node of this many series, trying the boxes costs less than going further down the tree.
_BOXED = 8192
#: A smaller shard is still divided into this many nodes.
_LEAST_NODES = 16
#: Fewer survivors of the first stage than this wait for more, so that a pass has tiles to prefetch.
_WORTH_A_PASS = 16


#: The capacity of the queue.
_QUEUE = 64
#: How many pairs ahead a tile is prefetched.
_AHEAD = 2
_MOMENTS_AHEAD = 4
#: The entries of `_CodeCascade.state`. The first `_WAITING` pairs of the queue have passed the first stage.
_WAITING, _FOUND, _OUTCOME = range(3)

#: Where the columns of `_PairQueue.pairs` start. The last holds masks of the lanes not yet pruned.
_TILE, _QUERY, _ALIVE = (column * _QUEUE for column in range(3))


class _PairQueue(NamedTuple):
    """The (tile, query) pairs that wait for a stage."""

    pairs: np.ndarray  # int64[(tile, q, alive), pair], flat
    dots: np.ndarray  # float32[pair, lane]: twice the dot products so far; then two spare rows


class _StageView(NamedTuple):
    """One stage of a shard's codes, and of the queries'."""

    is_first: bool
    width: int
    records: np.ndarray  # uint8
    rounded: np.ndarray  # int8[q, width]: the coarse codes
    terms: np.ndarray  # TERMS[q]
    bsf: np.ndarray  # float32[q]


class _CodeCascade(NamedTuple):
    """The state of one scan."""

    codes: Codes
    basis: Basis
    qcodes: QueryCodes
    thresholds: Thresholds
    queries: np.ndarray  # int64[q]: its row of the thresholds
    bsf: np.ndarray  # float32[q]: its best-so-far, in the shard's units
    queue: _PairQueue
    found: np.ndarray  # candidates
    missing: np.ndarray  # bool[stage, page]
    state: np.ndarray  # int64[3]
    has_every_page: bool
    conversion: Conversion | None


# Choosing tiles by the tree and the boxes


@kernel
def scan_shard(
    tree: Tree,
    codes: Codes,
    basis: Basis,
    widths: np.ndarray,
    spectra: np.ndarray,
    pyramids: np.ndarray,
    queries: np.ndarray,
    spans: np.ndarray,
    allowed: np.ndarray,
    thresholds: Thresholds,
    capacity: int,
    conversion: Conversion | None,
    nibbles: Nibbles | None,
) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the outcome, the candidates and the missing pages, for the rows `queries` of `spectra`.

    `allowed` has a mask for each tile. If `spans` has rows (index in `queries`, start, stop), only those
    positions are scanned. The heaps change only if the outcome is DONE; otherwise, fetch the pages or give
    more `capacity`, and call again. A limit may fall either way, to a distance that holds k series.
    """
    count = len(queries)
    k = thresholds.best.shape[1]
    qcodes = encode_queries(spectra, queries, basis, codes.ends)
    cascade = _make_cascade(codes, basis, qcodes, thresholds, queries, capacity, conversion)
    before = np.empty((count, k))
    for q in range(count):
        for j in range(k):
            before[q, j] = thresholds.best[queries[q], j]
    for i in range(len(spans)):
        _scan_span(cascade, spans[i, :1], spans[i, 1], spans[i, 2], allowed)
    if not len(spans):
        wanted = np.zeros((count, len(codes.boxes)), np.int64)
        stack = np.empty(len(tree.left) + 1, np.int64)
        qs = np.empty(1, np.int64)
        boxed = 0 if len(codes.levels) else min(_BOXED, tree.stop[0] // _LEAST_NODES)  # boxes know no levels
        is_lone_and_large = count == 1 and tree.stop[0] >= _SEEDED_FROM
        first = 0
        for q in range(count):
            query = queries[q]
            pyramid = pyramids[query]
            leaf = home_leaf(tree, pyramid)
            first = stop = tree.start[leaf] // LANES  # the tiles that are scanned first
            is_worth_seeding = k > 0 and (thresholds.best[query, 0] == np.inf or is_lone_and_large)
            if is_worth_seeding and lower_bound(tree.synopses, leaf, pyramid, widths) <= _limit(cascade, q):
                stop = (tree.stop[leaf] - 1) // LANES + 1
                # With no best-so-far the scan would ask for every page, so the home leaf's must come first.
                if thresholds.best[query, 0] == np.inf and _lacks_pages(cascade, first, stop):
                    continue
                qs[0] = q
                _scan_span(cascade, qs, first * LANES, stop * LANES, allowed)
            _mark_tiles(tree, pyramid, widths, _limit(cascade, q), boxed, stack, wanted[q])
            for tile in range(first, stop):
                wanted[q, tile // LANES] &= ~(1 << tile % LANES)
        by_lane = np.zeros(LANES, np.int64)
        if count == 1:
            scratch = prepare_query(codes, nibbles, qcodes, basis)
            _scan_alone(cascade, nibbles, wanted[0], first // LANES, allowed, by_lane, scratch)
        else:
            by_tile = np.empty((LANES, count | 8), np.int64)  # rows a power of two apart evict each other
            _scan_together(cascade, wanted, allowed, by_tile, by_lane)
    if cascade.state[_OUTCOME] != DONE:
        for q in range(count):
            for j in range(k):
                thresholds.best[queries[q], j] = before[q, j]
    kept = compact(cascade.found[: cascade.state[_FOUND]], thresholds)
    return cascade.state[_OUTCOME], cascade.found[:kept].copy(), cascade.missing


@kernel
def _make_cascade(
    codes: Codes,
    basis: Basis,
    qcodes: QueryCodes,
    thresholds: Thresholds,
    queries: np.ndarray,
    capacity: int,
    conversion: Conversion | None,
) -> _CodeCascade:
    """Return the state for a new scan, with `capacity` for candidates."""
    bsf = np.empty(len(queries), np.float32)
    for q in range(len(queries)):
        bsf[q] = (
            stored_limit(conversion, queries[q], best_so_far(thresholds, queries[q])) * basis.unit * OUTWARD
        )
    missing = np.zeros(codes.present.shape, np.bool_)
    found = np.empty(capacity, CANDIDATE)
    state = np.zeros(3, np.int64)
    pages = 0
    for is_present in codes.present.flat:
        pages += is_present
    return _CodeCascade(
        codes,
        basis,
        qcodes,
        thresholds,
        queries,
        bsf,
        _make_queue(),
        found,
        missing,
        state,
        pages == missing.size,
        conversion,
    )


@kernel(allocates=False, forceinline=True)
def _limit(cascade: _CodeCascade, q: int) -> float:
    """Return a query's best-so-far under the shard's own normalisation."""
    query = cascade.queries[q]
    return stored_limit(cascade.conversion, query, best_so_far(cascade.thresholds, query))


@kernel(allocates=False, forceinline=True)
def _update_bsf(cascade: _CodeCascade, q: int) -> None:
    cascade.bsf[q] = _limit(cascade, q) * cascade.basis.unit * OUTWARD


@kernel(allocates=False)
def _scan_span(cascade: _CodeCascade, qs: np.ndarray, start: int, stop: int, allowed: np.ndarray) -> None:
    """Take the positions ``start:stop`` through every stage, for the queries `qs`."""
    queued = 0
    for tile in range(start // LANES, (stop - 1) // LANES + 1):
        alive = allowed[tile] & _span_mask(start, stop, tile)
        if alive:
            queued = _enqueue(cascade, queued, tile, qs, alive)
    _run_stages(cascade, queued, True)


@kernel(allocates=False)
def _lacks_pages(cascade: _CodeCascade, first: int, stop: int) -> bool:
    """Return whether any stage of these tiles is missing, and record all the pages that are."""
    lacks = False
    for stage in range(len(cascade.missing)):
        for page in range(first // PAGE_TILES, (stop - 1) // PAGE_TILES + 1):
            if not cascade.codes.present[stage, page]:
                cascade.missing[stage, page] = lacks = True
                cascade.state[_OUTCOME] = max(cascade.state[_OUTCOME], PAGES_MISSING)
    return lacks


@kernel(allocates=False)
def _mark_tiles(
    tree: Tree,
    pyramid: np.ndarray,
    widths: np.ndarray,
    limit: float,
    boxed: int,
    stack: np.ndarray,
    wanted: np.ndarray,
) -> None:
    """Set the bits of the tiles that share a position with a leaf, or `boxed` node, within `limit`."""
    stack[0] = 0
    depth = 1
    while depth:
        depth -= 1
        node = stack[depth]
        if lower_bound(tree.synopses, node, pyramid, widths) > limit:
            continue
        if tree.left[node] >= 0 and tree.stop[node] - tree.start[node] > boxed:
            stack[depth] = tree.left[node]
            stack[depth + 1] = tree.left[node] + 1
            depth += 2
            continue
        first, stop = tree.start[node] // LANES, (tree.stop[node] - 1) // LANES + 1
        for group in range(first // LANES, (stop - 1) // LANES + 1):
            wanted[group] |= _span_mask(first, stop, group)


@kernel(allocates=False, forceinline=True)
def _tiles_by_boxes(cascade: _CodeCascade, q: int, group: int, tiles: int) -> int:
    """Return those of the mask `tiles`, in a *group* of 64, that their boxes do not prune."""
    _update_bsf(cascade, q)
    gaps = box_gaps(cascade.codes, cascade.qcodes, q, group)
    tiles &= at_most(gaps, box_limit(cascade.qcodes, q, cascade.bsf[q]))
    return _tiles_by_moments(cascade.conversion, cascade, q, group, tiles, gaps)


@kernel(allocates=False)
def _scan_alone(
    cascade: _CodeCascade,
    nibbles: Nibbles | None,
    wanted: np.ndarray,
    home: int,
    allowed: np.ndarray,
    alive: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Take a lone query's tiles in ``wanted[group]`` through their boxes, their nibbles and the stages.

    It goes outward from its `home` group, whose neighbours tighten the threshold soonest. A group's tiles
    wait for the next one's boxes, while their nibbles arrive from memory.
    """
    queued = waiting = waiting_group = 0
    for turn in range(len(wanted) + 1):
        group = (home + (-(turn + 1) // 2 if turn & 1 else turn // 2)) % len(wanted)
        tiles = 0
        if turn < len(wanted):
            tiles = _tiles_by_boxes(cascade, 0, group, wanted[group]) if wanted[group] else 0
            if not tiles:
                continue
            fetch_first(nibbles, group, tiles)
        if waiting:
            own = allowed[waiting_group * LANES : (waiting_group + 1) * LANES]
            for i in range(len(own)):
                alive[i] = own[i]
            prune_group(
                cascade.codes, nibbles, cascade.qcodes, waiting_group, waiting, cascade.bsf[0], alive, scratch
            )
        while waiting:
            i = first_lane(waiting)
            waiting &= waiting - 1
            _put(cascade.queue, queued, waiting_group * LANES + i, 0, alive[i])
            queued += alive[i] != 0
            if queued == _QUEUE:
                queued = _run_stages(cascade, queued, False)
        waiting, waiting_group = tiles, group
        if cascade.state[_OUTCOME] == FULL:
            break
    _run_stages(cascade, queued, True)


@kernel(allocates=False)
def _scan_together(
    cascade: _CodeCascade, wanted: np.ndarray, allowed: np.ndarray, by_tile: np.ndarray, sizes: np.ndarray
) -> None:
    """Take the tiles in ``wanted[q, group]`` through their boxes and the stages.

    ``by_tile[i, : sizes[i]]`` lists the queries that need tile i of the current group.
    """
    queued = 0
    for group in range(wanted.shape[1]):
        needed = 0
        for q in range(len(wanted)):
            if wanted[q, group]:
                tiles = _tiles_by_boxes(cascade, q, group, wanted[q, group])
                needed |= tiles
                _list_query(by_tile, sizes, q, tiles)
        while needed:
            i = first_lane(needed)
            needed &= needed - 1
            tile = group * LANES + i
            alive = allowed[tile]
            if alive:
                queued = _enqueue(cascade, queued, tile, by_tile[i, : sizes[i]], alive)
            sizes[i] = 0
        if cascade.state[_OUTCOME] == FULL:
            break
    _run_stages(cascade, queued, True)


@kernel(allocates=False)
def _list_query(by_tile: np.ndarray, sizes: np.ndarray, q: int, tiles: int) -> None:
    """Append `q` to the list of each tile in the mask `tiles`."""
    while tiles:
        i = np.uint64(first_lane(tiles))
        tiles &= tiles - 1
        size = sizes[i]
        by_tile[i, np.uint64(size)] = q
        sizes[i] = size + 1


@kernel(allocates=False, forceinline=True)
def _span_mask(start: int, stop: int, word: int) -> int:
    """Return the bits ``start:stop`` of a long bit set that fall in one of its words, which they touch."""
    first = max(start - word * LANES, 0)
    last = min(stop - word * LANES, LANES) - 1
    return (-1 << first) & ~(-2 << last)


# Taking pairs through the stages


@kernel(allocates=False, forceinline=True)
def _enqueue(cascade: _CodeCascade, queued: int, tile: int, qs: np.ndarray, alive: int) -> int:
    """Queue the lanes `alive` of a tile for each query in `qs`, and return the new length of the queue."""
    done = 0
    while done < len(qs):
        taken = min(len(qs) - done, _QUEUE - queued)
        for i in range(taken):
            _put(cascade.queue, queued + i, tile, qs[np.uint64(done + i)], alive)
        done += taken
        queued += taken
        if queued == _QUEUE:
            queued = _run_stages(cascade, queued, False)
    return queued


@kernel(allocates=False, forceinline=False)  # or it would take that over from `_enqueue`
def _run_stages(cascade: _CodeCascade, queued: int, to_the_end: bool) -> int:
    """Take the `queued` pairs through the stages. Return how many wait on, which is 0 if `to_the_end`."""
    first = cascade.state[_WAITING]
    for stage in range(len(cascade.codes.ends) - 1):
        if _prepare(cascade, stage, first, queued):
            queued = _pass_stage(cascade.queue, first, queued, _stage_view(cascade, stage))
            queued = _pairs_by_moments(cascade.conversion, cascade, stage, first, queued)
        else:
            queued = first
        if not queued or (stage == 0 and queued < _WORTH_A_PASS and not to_the_end):
            cascade.state[_WAITING] = queued
            return queued
        first = 0
    for i in range(queued):
        _collect(cascade, i)
    cascade.state[_WAITING] = 0
    return 0


@kernel(allocates=False, forceinline=True)
def _prepare(cascade: _CodeCascade, stage: int, first: int, stop: int) -> bool:
    """Code a stage for the queries of some pairs. Return whether its pages are here, and record any not."""
    has_pages = True
    if not cascade.has_every_page:
        for i in range(first, stop):
            page = _entry(cascade.queue, _TILE, i) // PAGE_TILES
            if not cascade.codes.present[stage, page]:
                cascade.missing[stage, page] = True
                cascade.state[_OUTCOME] = max(cascade.state[_OUTCOME], PAGES_MISSING)
                has_pages = False
    if stage:
        for i in range(first, stop):
            q = _entry(cascade.queue, _QUERY, i)
            if cascade.qcodes.ready[np.uint64(q)] == stage:
                add_stage(cascade.qcodes, cascade.basis, cascade.codes.ends, q)
    return has_pages


@kernel(allocates=False, forceinline=True)
def _stage_view(cascade: _CodeCascade, stage: int) -> _StageView:
    codes = cascade.codes
    qcodes = cascade.qcodes
    low, high = codes.ends[stage], codes.ends[stage + 1]
    rounded = qcodes.rounded[rounded_at(len(qcodes.ready), low, high, COARSE, 0) :]
    records = codes.data[codes.offsets[stage] :]
    return _StageView(stage == 0, high - low, records, rounded, qcodes.terms[stage, COARSE], cascade.bsf)


@kernel(allocates=False, forceinline=True)
def _collect(cascade: _CodeCascade, i: int) -> None:
    """Bound the lanes of a pair that passed every stage again, with the fine code, and keep the unpruned."""
    tile = _entry(cascade.queue, _TILE, i)
    q = _entry(cascade.queue, _QUERY, i)
    query = cascade.queries[q]
    state = cascade.state
    bounds = cascade.queue.dots[_QUEUE * LANES :]
    stages = len(cascade.codes.ends) - 1
    products = zeros()
    for stage in range(stages):
        products = products + fine_dot(cascade.codes, cascade.qcodes, q, stage, tile)
    products = products + load(cascade.queue.dots, i * LANES)
    lower, _, upper = intervals(cascade.codes, cascade.qcodes, q, stages - 1, tile, products)
    alive = _entry(cascade.queue, _ALIVE, i) & at_most(lower, cascade.bsf[q])
    store(bounds, 0, lower)
    store(bounds, LANES, upper)
    if state[_FOUND] + LANES > len(cascade.found):
        state[_FOUND] = compact(cascade.found[: state[_FOUND]], cascade.thresholds)
        if 2 * (state[_FOUND] + LANES) > len(cascade.found):
            state[_FOUND] = 0
            state[_OUTCOME] = FULL
    while alive:
        lane = first_lane(alive)
        alive &= alive - 1
        candidate = cascade.found[state[_FOUND]]
        candidate["query"] = query
        candidate["shard"] = 0
        candidate["address"] = tile * LANES + lane
        coded = bounds[lane] / cascade.basis.unit, bounds[LANES + lane] / cascade.basis.unit
        candidate["lower"], candidate["upper"] = _as_wanted(
            cascade.conversion, cascade, q, candidate["address"], *coded
        )
        if candidate["lower"] <= best_so_far(cascade.thresholds, query):
            offer(cascade.thresholds.best[query], candidate["upper"])
            state[_FOUND] += 1
    if cascade.thresholds.best.shape[1]:  # threads on other shards share the limit, and gain by it at once
        limit = cascade.thresholds.limit
        limit[query] = min(limit[query], cascade.thresholds.best[query, 0])
    _update_bsf(cascade, q)


@kernel(allocates=False, forceinline=True)
def _as_wanted(
    conversion: Conversion | None, cascade: _CodeCascade, q: int, position: int, lower: float, upper: float
) -> tuple[float, float]:
    """Turn bounds on the distance between what is coded into bounds on that which is wanted."""
    if conversion is not None:  # noqa: SIM102 (Numba drops only a branch that tests for None alone)
        if conversion.stored != conversion.wanted:
            return converted(
                conversion, _coded_as(conversion, cascade), cascade.queries[q], position, lower, upper
            )
    if len(cascade.codes.levels):
        return with_level(cascade.codes, cascade.qcodes, q, position, lower, upper)
    return lower, upper


# Pruning by the moments


@kernel(allocates=False, forceinline=True)
def _coded_as(conversion: Conversion, cascade: _CodeCascade) -> int:
    return CENTRED if len(cascade.codes.levels) else conversion.stored


@kernel(allocates=False, forceinline=True)
def _lanes_by_moments(conversion: Conversion, cascade: _CodeCascade, q: int, tile: int, lower: Any) -> int:
    """Return the lanes of a tile that may be answers, given a vector of `lower` bounds in shard units."""
    query = cascade.queries[q]
    lanes = -1
    if len(conversion.limits):
        lanes = admitted(conversion.moments, conversion.asked[query], conversion.limits[query], tile)
    if not lanes or conversion.stored == conversion.wanted:
        return lanes
    spare = cascade.queue.dots[_QUEUE * LANES :]
    store(spare, 0, lower)
    bsf = best_so_far(cascade.thresholds, query)
    return lanes & may_be_within(
        conversion, _coded_as(conversion, cascade), query, tile, spare, cascade.basis.unit, bsf
    )


@kernel(allocates=False, forceinline=True)
def _tiles_by_moments(
    conversion: Conversion | None, cascade: _CodeCascade, q: int, group: int, tiles: int, gaps: Any
) -> int:
    """Return those `tiles` of a group in which the box and the moments leave some series unpruned."""
    if conversion is None:
        return tiles
    lower = cascade.queue.dots[(_QUEUE + 1) * LANES :]
    store(lower, 0, box_lower(cascade.qcodes, q, gaps))
    tiles &= _span_mask(0, conversion.moments.shape[2] // LANES, group)
    waiting = ahead = tiles
    fetched = 0
    while waiting:
        while ahead and fetched < _MOMENTS_AHEAD:
            fetch_ahead(conversion, cascade.queries[q], group * LANES + first_lane(ahead))
            ahead &= ahead - 1
            fetched += 1
        i = first_lane(waiting)
        waiting &= waiting - 1
        fetched -= 1
        if not _lanes_by_moments(conversion, cascade, q, group * LANES + i, zeros() + lower[i]):
            tiles &= ~(1 << i)
    return tiles


@kernel(allocates=False, forceinline=True)
def _pairs_by_moments(
    conversion: Conversion | None, cascade: _CodeCascade, stage: int, first: int, stop: int
) -> int:
    """Prune the pairs ``first:stop``, which have just passed a stage, and return where the survivors end."""
    if conversion is None:
        return stop
    if stage and conversion.stored == conversion.wanted:
        return stop
    queue = cascade.queue
    records = cascade.codes.data
    kept = first
    for i in range(first, stop):
        tile, q = _entry(queue, _TILE, i), _entry(queue, _QUERY, i)
        at = record_at(cascade.codes, stage, tile)
        terms = cascade.qcodes.terms[stage, COARSE, q]
        so_far = load(queue.dots, i * LANES)
        squares = load(records, at + SQUARE) - so_far - load(records, at + REST) * terms["twice_rest"]
        lower = root(larger(squares + terms["square"], 0.0)) * (1 / OUTWARD**2)
        lower = lower - (load(records, at + ERROR) + terms["error"])
        alive = _entry(queue, _ALIVE, i) & _lanes_by_moments(conversion, cascade, q, tile, lower)
        store(queue.dots, kept * LANES, so_far)
        _put(queue, kept, tile, q, alive)
        kept += alive != 0
    return kept


# The inner loop


@kernel(allocates=False)
def _pass_stage(queue: _PairQueue, first: int, stop: int, stage: _StageView) -> int:
    """Take the pairs ``first:stop`` through a stage, compact the survivors, and return where they end."""
    records = stage.records
    width = stage.width
    record_bytes = CODES + LANES * width
    kept = i = first
    while i < stop:
        tile = _entry(queue, _TILE, i)
        at = tile * record_bytes + CODES
        a = _entry(queue, _QUERY, i)
        if i + BLOCK <= stop and _entry(queue, _TILE, i + BLOCK - 1) == tile:
            b, c, d = _entry(queue, _QUERY, i + 1), _entry(queue, _QUERY, i + 2), _entry(queue, _QUERY, i + 3)
            starts = (a * width, b * width, c * width, d * width)
            corrections = (
                _correction(stage, a),
                _correction(stage, b),
                _correction(stage, c),
                _correction(stage, d),
            )
            products = dots(records, at, None, width, stage.rounded, starts, corrections)
            kept = _test_pair(queue, stage, i, tile, a, products[0], kept)
            kept = _test_pair(queue, stage, i + 1, tile, b, products[1], kept)
            kept = _test_pair(queue, stage, i + 2, tile, c, products[2], kept)
            kept = _test_pair(queue, stage, i + 3, tile, d, products[3], kept)
            i += BLOCK
        else:
            ahead = _entry(queue, _TILE, min(i + _AHEAD, stop - 1)) * record_bytes
            prefetch(records, ahead)
            (alone,) = dots(
                records, at, ahead + CODES, width, stage.rounded, (a * width,), (_correction(stage, a),)
            )
            kept = _test_pair(queue, stage, i, tile, a, alone, kept)
            i += 1
    return kept


@kernel(allocates=False, forceinline=True)
def _test_pair(
    queue: _PairQueue, stage: _StageView, i: int, tile: int, q: int, products: Any, kept: int
) -> int:
    """Add a stage's products to pair i, and move it to row `kept`. Return `kept`, plus 1 if it survives."""
    records = stage.records
    at = tile * (CODES + LANES * stage.width)
    terms = stage.terms[np.uint64(q)]
    so_far = products * (load(records, at + SCALE) * terms["step"])
    if not stage.is_first:
        so_far = so_far + load(queue.dots, i * LANES)
    squares = load(records, at + SQUARE) - so_far - load(records, at + REST) * terms["twice_rest"]
    limit = load(records, at + ERROR) + (stage.bsf[np.uint64(q)] + terms["error"])
    alive = _entry(queue, _ALIVE, i) & at_most(squares, limit * limit - terms["square"])
    store(queue.dots, kept * LANES, so_far)
    _put(queue, kept, tile, q, alive)
    return kept + (alive != 0)


@kernel
def _make_queue() -> _PairQueue:
    spare = np.empty((_QUEUE + 3) * LANES, np.float32)
    return _PairQueue(np.empty(3 * _QUEUE, np.int64), spare[-np.int64(spare.ctypes.data) % 64 // 4 :])


@kernel(allocates=False, forceinline=True)
def _entry(queue: _PairQueue, column: int, i: int) -> int:
    return queue.pairs[np.uint64(column + i)]  # an unsigned index needs no test for a negative


@kernel(allocates=False, forceinline=True)
def _put(queue: _PairQueue, i: int, tile: int, q: int, alive: int) -> None:
    queue.pairs[np.uint64(_TILE + i)] = tile
    queue.pairs[np.uint64(_QUERY + i)] = q
    queue.pairs[np.uint64(_ALIVE + i)] = alive


@kernel(allocates=False, forceinline=True)
def _correction(stage: _StageView, q: int) -> int:
    return stage.terms[np.uint64(q)]["correction"]
