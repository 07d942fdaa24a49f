"""Filtering one shard for a batch of queries: the tree, then the tiles' boxes, then stage after stage.

Each query first scans its home leaf, which gives it a threshold. The remaining tiles are then taken in
storage order, each once for all the queries that need it. No raw series is touched.
"""

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import compact
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import PAGE_TILES, Codes
from distindex.search.codes.probes import box_gaps, box_reach, make_probes
from distindex.search.codes.sieve import (
    DONE,
    FOUND,
    FULL,
    OUTCOME,
    PAGES_MISSING,
    Sieve,
    enqueue,
    make_sieve,
    sift,
    update_reach,
)
from distindex.search.lanes import LANES, at_most, first_lane
from distindex.search.thresholds import Thresholds, reach
from distindex.search.tree.eapca import lower_bound
from distindex.search.tree.nodes import Tree, home_leaf

#: Once there is a threshold, the home leaf of a smaller shard than this seldom tightens it. Nor is it worth
#: a batch's while, since seeds share no tile.
_SEEDED_FROM = 1 << 16
#: In a node of this many series, trying the boxes costs less than going further down the tree.
_BOXED = 8192
#: A smaller shard is still divided into this many nodes.
_LEAST_NODES = 16


@kernel(allocates=False, forceinline=True)
def span_mask(start: int, stop: int, word: int) -> int:
    """The bits ``start:stop`` of a long bit set that fall in one of its words, which they must touch."""
    first = max(start - word * LANES, 0)
    last = min(stop - word * LANES, LANES) - 1
    return (-1 << first) & ~(-2 << last)


@kernel(allocates=False)
def _scan_span(sieve: Sieve, probe: np.ndarray, start: int, stop: int, allowed: np.ndarray) -> None:
    queued = 0
    for tile in range(start // LANES, (stop - 1) // LANES + 1):
        alive = allowed[tile] & span_mask(start, stop, tile)
        if alive:
            queued = enqueue(sieve, queued, tile, probe, alive)
    sift(sieve, queued, True)


@kernel(allocates=False)
def _lacks_pages(sieve: Sieve, first: int, stop: int) -> bool:
    """Whether any stage of these tiles is missing. All that are, are noted."""
    lacks = False
    for stage in range(len(sieve.missing)):
        for page in range(first // PAGE_TILES, (stop - 1) // PAGE_TILES + 1):
            if not sieve.codes.present[stage, page]:
                sieve.missing[stage, page] = lacks = True
                sieve.state[OUTCOME] = max(sieve.state[OUTCOME], PAGES_MISSING)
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
            wanted[group] |= span_mask(first, stop, group)


@kernel(allocates=False)
def _sign_up(takers: np.ndarray, sizes: np.ndarray, q: int, tiles: int) -> None:
    while tiles:
        i = np.uint64(first_lane(tiles))
        tiles &= tiles - 1
        size = sizes[i]
        takers[i, np.uint64(size)] = q
        sizes[i] = size + 1


@kernel(allocates=False)
def _sweep(
    sieve: Sieve, wanted: np.ndarray, home: int, allowed: np.ndarray, takers: np.ndarray, sizes: np.ndarray
) -> None:
    """Filter the tiles in ``wanted[probe, group]`` whose boxes are within reach.

    A group is 64 tiles. The first ``sizes[i]`` entries of ``takers[i]`` are room for the probes that need
    tile i of the current group.
    """
    groups = wanted.shape[1]
    queued = 0
    for turn in range(groups):
        # A lone query goes outward from its `home` group, whose neighbours tighten the threshold soonest.
        outward = -(turn + 1) // 2 if turn & 1 else turn // 2
        group = (home + outward) % groups if len(wanted) == 1 else turn
        needed = 0
        for q in range(len(wanted)):
            tiles = wanted[q, group]
            if tiles:
                update_reach(sieve, q)
                gaps = box_gaps(sieve.codes, sieve.probes, q, group)
                tiles &= at_most(gaps, box_reach(sieve.probes, q, sieve.reaches[q]))
            needed |= tiles
            _sign_up(takers, sizes, q, tiles)
        while needed:
            i = first_lane(needed)
            needed &= needed - 1
            tile = group * LANES + i
            alive = allowed[tile]
            if alive:
                queued = enqueue(sieve, queued, tile, takers[i, : sizes[i]], alive)
            sizes[i] = 0
        if sieve.state[OUTCOME] == FULL:
            break
    sift(sieve, queued, True)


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
    room: int,
) -> tuple[int, np.ndarray, np.ndarray]:
    """The outcome, the candidates and the missing pages, for the rows `queries` of `spectra`.

    `allowed` has a mask for each tile. If `spans` has rows (index in `queries`, start, stop), only those
    positions are scanned. The heaps change only if the outcome is DONE; otherwise, fetch the pages
    or give more `room`, and call again. A limit may fall either way, to a distance that holds k series.
    """
    count = len(queries)
    k = thresholds.best.shape[1]
    probes = make_probes(spectra, queries, basis, codes.ends)
    sieve = make_sieve(codes, basis, probes, thresholds, queries, room)
    before = np.empty((count, k))
    for q in range(count):
        for j in range(k):
            before[q, j] = thresholds.best[queries[q], j]
    for i in range(len(spans)):
        _scan_span(sieve, spans[i, :1], spans[i, 1], spans[i, 2], allowed)
    if not len(spans):
        wanted = np.zeros((count, len(codes.boxes)), np.int64)
        stack = np.empty(len(tree.left) + 1, np.int64)
        probe = np.empty(1, np.int64)
        boxed = 0 if len(codes.levels) else min(_BOXED, tree.stop[0] // _LEAST_NODES)  # boxes know no levels
        is_lone_and_large = count == 1 and tree.stop[0] >= _SEEDED_FROM
        first = 0
        for q in range(count):
            query = queries[q]
            pyramid = pyramids[query]
            leaf = home_leaf(tree, pyramid)
            first = stop = tree.start[leaf] // LANES  # the tiles that are scanned first
            is_worth_seeding = k > 0 and (thresholds.best[query, 0] == np.inf or is_lone_and_large)
            if is_worth_seeding and lower_bound(tree.synopses, leaf, pyramid, widths) <= reach(
                thresholds, query
            ):
                stop = (tree.stop[leaf] - 1) // LANES + 1
                # Without a threshold the sweep would ask for every page, so the seed's have to come first.
                if thresholds.best[query, 0] == np.inf and _lacks_pages(sieve, first, stop):
                    continue
                probe[0] = q
                _scan_span(sieve, probe, first * LANES, stop * LANES, allowed)
            _mark_tiles(tree, pyramid, widths, reach(thresholds, query), boxed, stack, wanted[q])
            for tile in range(first, stop):
                wanted[q, tile // LANES] &= ~(1 << tile % LANES)
        takers = np.empty((LANES, count | 8), np.int64)  # rows a power of two apart would evict each other
        _sweep(sieve, wanted, first // LANES, allowed, takers, np.zeros(LANES, np.int64))
    if sieve.state[OUTCOME] != DONE:
        for q in range(count):
            for j in range(k):
                thresholds.best[queries[q], j] = before[q, j]
    kept = compact(sieve.found[: sieve.state[FOUND]], thresholds)
    return sieve.state[OUTCOME], sieve.found[:kept].copy(), sieve.missing
