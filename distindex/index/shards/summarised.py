"""The windows of one length in several shards, with the block summaries that bound them.

A *source* is the windows that lie whole in a shard's bundle, which has a stored pyramid, or one batch of its
seams. Seams are summarised when they are first copied, and if memory is short only the summaries are kept.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distindex.arrays import offsets_of, ranges
from distindex.engine.local import run_parallel, run_parallel_io
from distindex.index.format.arrays import HEADER
from distindex.index.shards.cache import Memory
from distindex.index.shards.shard import filter_key
from distindex.index.shards.windows import WindowRuns, WindowShard
from distindex.index.where.filter import Filter
from distindex.search.pyramid import Frames, summarise
from distindex.search.pyramid_bounds import PIECE, SOURCE_SHIFT, source_row
from distindex.search.windows import STRETCH, kernel_view, narrowed, scattered, scattered_order
from distindex.store.cache import Mirror, MirrorWatch

#: The points of seams, and the tables, are cached only while memory is less full than this.
_SPARE_SHARE = 1 / 4
#: Or if it takes less than this.
_TINY_SHARE = 1 / 1024
#: How many remote shards are opened at once.
_AT_ONCE = 16
_BLOCKS = 128
_NO_VALUES = np.empty(0)


@dataclass(frozen=True)
class Source:
    """Some windows of one shard, and their summaries."""

    windows: WindowRuns  # whose values are empty unless they are at hand
    frames: Frames
    codes: np.ndarray
    batch: int | None = None  # which of the shard's seams they are

    @property
    def nbytes(self) -> int:
        return self.windows.nbytes + self.frames.nbytes + self.codes.nbytes

    def values_in(self, shard: WindowShard, runs: np.ndarray, length: int) -> np.ndarray:
        """Return the points, of which only those of the windows in some local runs need to be valid."""
        if len(self.windows.values):
            return self.windows.values
        if self.batch is None:
            return shard.values_in(runs[:, 0], runs[:, 1] + length - 1)
        return shard.memory.remember(*shard.seam_batches(length)[self.batch]).values


class Summarised(NamedTuple):
    """The sources of some shards, and the tables by which kernels go through them all."""

    sources: list[Source]
    owners: np.ndarray  # int64[source]: which of the shards each is of
    table: np.ndarray  # int64[source, the fields of `source_row`]
    kind: np.ndarray  # empty, and of the type of the values that the table points to
    runs: np.ndarray  # of places
    pieces: np.ndarray  # int64[piece, (first, stop, stretch, source)], scattered
    starts: np.ndarray  # int64[piece + 1]: how many starts the pieces before each one cover
    mirrors: list[Mirror]  # of the stored arrays

    def by_source(self, places: np.ndarray) -> Iterator[tuple[int, slice]]:
        """Yield the number of each source that has some of the sorted `places`, and which those are."""
        edges = places.searchsorted(np.arange(len(self.sources) + 1) << SOURCE_SHIFT).tolist()
        return ((number, slice(*run)) for number, run in enumerate(pairwise(edges)) if run[0] < run[1])


class _Kept:
    """What the cache holds, and which is replaced if one of its mapped files changes."""

    def __init__(self, value: Summarised):
        self.watched = value, MirrorWatch(value.mirrors)
        self.nbytes = sum(one.frames.nbytes if one.batch is None else one.nbytes for one in value.sources)
        self.nbytes += 2 * value.runs.nbytes + value.pieces.nbytes + value.starts.nbytes
        self.nbytes += sum(mirror.private_bytes for mirror in value.mirrors)


def _has_room(memory: Memory, size: int) -> bool:
    return memory.used + size <= _SPARE_SHARE * memory.budget or size <= _TINY_SHARE * memory.budget


def _summarised_seams(memory: Memory, copy: Callable[[], WindowRuns], length: int, batch: int) -> Source:
    seams = copy()
    stretches = np.empty(len(seams.runs), STRETCH)
    stretches["begin"], stretches["end"] = (seams.local_runs() + np.array([0, length - 1])).T
    frames, codes = summarise(seams.values, stretches)
    values = seams.values if _has_room(memory, seams.values.nbytes) else _NO_VALUES
    return Source(seams._replace(values=values), frames, codes, batch)


def _stored(shard: WindowShard, runs: np.ndarray, levels: Sequence[int]) -> tuple[Source, list[Mirror]]:
    """Return the source of a bundle's own windows, and the mirrors that its arrays are of."""
    pages = shard.cache.pages
    mirrors = [pages.mirror(shard.summary.pyramid)]
    wanted = np.isin(np.arange(len(mirrors[0].present)), levels)
    while (wanted & ~(loaded := mirrors[0].snapshot())[1]).any():
        mirrors[0].load(wanted, shard.traffic)
    windows = WindowRuns(_NO_VALUES, runs)
    if shard.is_loaded:
        mirrors.append(pages.mirror(shard.signal_pages))
        windows = WindowRuns(shard.values, runs)
    return Source(windows, shard.summary.frames, loaded[0][HEADER:].view(np.uint16)), mirrors


def _sources(
    shard: WindowShard, where: Filter | None, length: int, levels: Sequence[int]
) -> tuple[list[Source], list[Mirror]]:
    passing = None if shard.keeps_all(where) else shard.passing_edges(where, length)
    sources: list[Source] = []
    mirrors: list[Mirror] = []
    if passing is not None and not len(passing):
        return sources, mirrors

    def kept(runs: np.ndarray) -> np.ndarray:
        return runs if passing is None else narrowed(runs, passing, shard.stride)

    if len(runs := kept(shard.stored_runs(length))):
        source, mirrors = _stored(shard, runs, levels)
        sources.append(source)
    for batch, (name, copy) in enumerate(shard.seam_batches(length)):
        source = shard.memory.remember(
            ("summaries", name), partial(_summarised_seams, shard.memory, copy, length, batch)
        )
        if len(runs := kept(source.windows.runs)):
            sources.append(
                source if passing is None else replace(source, windows=source.windows._replace(runs=runs))
            )
    return sources, mirrors


def _summarise(
    shards: list[WindowShard], where: Filter | None, length: int, levels: Sequence[int]
) -> Summarised:
    jobs = [partial(_sources, shard, where, length, levels) for shard in shards]
    run = run_parallel if shards[0].cache.store.is_local else run_parallel_io
    found = [one for at in range(0, len(jobs), _AT_ONCE) for one in run(jobs[at : at + _AT_ONCE])]
    sources = [source for own, _ in found for source in own]
    kind = kernel_view(np.empty(0, shards[0].place.dtype))
    table = np.array(
        [
            source_row(one.frames, one.codes, values if len(values) and values.dtype == kind.dtype else None)
            for one in sources
            for values in [one.windows.values]
        ],
        np.int64,
    )
    runs, begins = [np.empty((0, 2), np.int64)], [np.empty(0, np.int64)]
    for number, source in enumerate(sources):
        runs.append(source.windows.local_runs() + (number << SOURCE_SHIFT))
        begins.append(source.frames.stretches[:, 0] + (number << SOURCE_SHIFT))
    stride = shards[0].stride
    pieces = scattered(np.concatenate(runs), stride, max(PIECE // stride, 1) * stride)
    pieces = pieces[np.argsort(pieces[:, 0])]
    # Scattered, so that threads get alike shares; but in blocks, since short pieces are quicker in order.
    edges = np.arange(_BLOCKS + 1) * len(pieces) // _BLOCKS
    order = scattered_order(_BLOCKS)
    firsts, stops = pieces.take(ranges(edges[order], np.diff(edges)[order]), axis=0).T
    sizes = (stops - firsts - 1) // stride * stride + 1
    numbers, starts = np.divmod(firsts, 1 << SOURCE_SHIFT)
    before = offsets_of(np.array([len(one) for one in begins[1:]]))
    stretches = np.concatenate(begins).searchsorted(firsts, "right") - 1 - before[numbers]
    return Summarised(
        sources=sources,
        owners=np.repeat(np.arange(len(shards)), [len(own) for own, _ in found]),
        table=table,
        kind=kind,
        runs=np.concatenate(runs),
        pieces=np.column_stack([starts, starts + sizes, stretches, numbers]),
        starts=offsets_of(sizes),
        mirrors=[mirror for _, own in found for mirror in own],
    )


def summarised(
    shards: list[WindowShard], where: Filter | None, length: int, levels: tuple[int, ...]
) -> Summarised:
    """Gather each passing window of shards that have summaries, with the codes of some levels.

    Each shard must count its own traffic.
    """
    make = partial(_summarise, shards, where, length, levels)
    if not all(shard.is_loaded for shard in shards):
        return make()
    memory = shards[0].memory
    places = [shard.place for shard in shards]
    names = [(one.state, one.part, *(later.bundle for later in one.later or ())) for one in places]
    key = ("summarised", length, levels, places[0].across, *names)
    if memory.holds(key, under=filter_key(where)):
        kept = memory.remember(key, lambda: _Kept(make()), under=filter_key(where))
        if not kept.watched[1].are_fresh():
            kept.watched = _Kept(make()).watched
        return kept.watched[0]
    made = _Kept(make())
    if _has_room(memory, made.nbytes):
        memory.remember(key, lambda: made, under=filter_key(where))
    return made.watched[0]
