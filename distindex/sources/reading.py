"""Reading a user's table into `Claims`: a distributed sort by key, however the files divide the claims.

1. `_scan` turns each piece of the table into integer triples, with dictionaries of its own.
2. `_merge_dictionaries` finds each key's, source's and label's position among all of them.
3. `_partition` renumbers the triples and splits them by block, which is a range of keys.
4. `_sort_block` sorts one block, and cuts it where a topic or a period ends.

The claims go from task to task through the engine's spill stores. The driver holds their references, the
distinct keys and sources, and a few numbers for each key.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from distindex.engine import Engine, SpillRef, SpillStore
from distindex.engine.progress import track
from distindex.engine.shuffle import batched, gather
from distindex.engine.spill import FileExtent, FileRef, SpillFile, append_to, retry_if_lost, shared_spill_file
from distindex.errors import InputError, LimitError
from distindex.jit import kernel
from distindex.sources.blocks import (
    ClaimBlock,
    block_of_labels,
    block_of_numbers,
    choose_scales,
    key_statistics,
    label_statistics,
    read_only,
)
from distindex.sources.claims import BlockAddress, ClaimGroup, ClaimPacks, Claims, PackRef, warn_of_loss
from distindex.sources.columns import (
    ClaimColumns,
    as_labels,
    as_numbers,
    extend_dictionary,
    factorize_rows,
    merge_spellings,
    run_bounds,
    sort_rows,
)
from distindex.sources.settings import MAX_GROUPS, MAX_SOURCES, RankSettings
from distindex.tables import Dataset, Piece
from distindex.times.calendars import Period, period_starts

#: The most rows that one task reads. A small table is still cut in four, down to the second figure.
PIECE_ROWS, FEWEST_PIECE_ROWS = 1 << 20, 1 << 18
#: How many dictionaries of keys one task merges.
FAN_IN = 32
#: One task partitions several small pieces, up to this many claims, so that the blocks have few fragments.
PARTITION_CLAIMS = 600_000
#: The most claims in one block, which bounds the memory of a task.
BLOCK_CLAIMS = 4_000_000
#: The blocks of groups that start within one stretch of this many claims are spilled as one pack.
PACK_CLAIMS = 50_000
#: Bytes of claims from files that each of the local engine's two spill stores keeps in memory.
BUDGET = 64 << 20
#: The driver fetches a backup of up to this many claims that other machines hold: about 64 MB.
FETCHED_CLAIMS = 6_000_000

_DAMAGED = "the temporary copy of the ranking's claims is damaged; rank them anew"


def piece_rows(dataset: Dataset) -> int:
    """Return the number of rows for one task to read."""
    return min(PIECE_ROWS, max(FEWEST_PIECE_ROWS, dataset.rows // 4 + 1))


def read_claims(
    dataset: Dataset,
    columns: ClaimColumns,
    period: Period | None,
    settings: RankSettings,
    engine: Engine,
    progress: bool | None,
) -> Claims:
    """Read a dataset on an engine. Claims from files stay in its spill store."""
    pieces = dataset.pieces(piece_rows(dataset))
    from_files = dataset.location is not None
    budget = BUDGET if from_files else math.inf
    read = partial(_read, columns=columns, period=period, settings=settings, budget=budget, progress=progress)
    claims = retry_if_lost(partial(read, pieces, engine, back_up=from_files), warn_of_loss)
    if not from_files:  # the caller may change a frame, so it could not be read again
        claims.packs.localize()
    elif claims.packs.is_in_cluster:
        bare = deepcopy(pieces)  # without the tables that were parsed to describe text files
        claims.packs.read_again = partial(_read_again, partial(read, bare), _fingerprint(claims))
    return claims


def _fingerprint(claims: Claims) -> tuple[pa.Array, pa.Table, pa.Array | None, list[int]]:
    return claims.sources, claims.keys, claims.labels, claims.packs.checksums


def _read_again(read: Callable[[Engine], Claims], fingerprint: object, engine: Engine) -> ClaimPacks:
    claims = read(engine)
    if _fingerprint(claims) != fingerprint:
        raise InputError("the files now hold other claims")
    return claims.packs


def _read(
    pieces: list[Piece],
    engine: Engine,
    *,
    columns: ClaimColumns,
    period: Period | None,
    settings: RankSettings,
    budget: float,
    progress: bool | None,
    back_up: bool = False,
) -> Claims:
    """Run the four steps.

    With `back_up`, Ray's tasks on this machine also append their packs to a temporary file, for when Ray and
    the user's files have both gone. So even the backup does not pass through the driver.
    """
    scratch, store = engine.spill_store(budget), engine.spill_store(budget)
    scans = engine.map(_scan, ((piece, columns, period, scratch) for piece in pieces))
    scanned = track(scans, total=len(pieces), label="read", progress=progress)
    batches, sources, (keys, counts), labels, unnamed = _merge_dictionaries(scanned, columns, engine, scratch)
    width = len(sources)

    starts = _block_starts(counts, width, columns.labels)
    inputs = ((batches.popleft(), starts, scratch) for _ in range(len(batches)))  # so that each can be freed
    fragments = gather(
        track(engine.map(_partition, inputs), total=len(batches), label="shuffle", progress=progress)
    )

    edges = run_bounds(keys, columns.grouping)
    _check_size(sources, len(edges) - 1)
    bounds = np.append(starts, len(keys))
    cuts = np.union1d(edges, bounds)
    spans = [cuts[(start <= cuts) & (cuts <= stop)] - start for start, stop in pairwise(bounds)]
    found = _GroupBuilder(edges, width, settings)
    cluster = store if engine.name == "ray" else None
    back_up = back_up and cluster is not None
    with shared_spill_file(_DAMAGED) if back_up else nullcontext((None, None)) as (file, path):
        calls = (
            (fragments.pop(block), span, width, columns.labels, scratch, store, path)
            for block, span in enumerate(spans)
        )
        for done in track(engine.map(_sort_block, calls), total=len(spans), label="sort", progress=progress):
            found.add(done)
    packs = ClaimPacks(cluster, found.packs, found.checksums, found.backups(file) if back_up else [])
    return Claims(columns, sources, keys, labels, found.groups, packs, unnamed, found.repeats, found.unshared)


def _check_size(sources: pa.Array, groups: int) -> None:
    if len(sources) < 2:
        raise InputError(
            f"all claims come from a single source, {sources[0].as_py()!r}; "
            "ranking by agreement needs at least two sources"
        )
    if groups > MAX_GROUPS:
        raise LimitError(
            f"the claims fall into {groups:,} periods and topics, and the limit is {MAX_GROUPS:,}; "
            "group the times with a longer period"
        )


class _Triples(NamedTuple):
    """Claims in no order, with numbers for their keys and sources."""

    keys: np.ndarray
    sources: np.ndarray
    values: np.ndarray


def _concatenate(parts: list[_Triples]) -> _Triples:
    return parts[0] if len(parts) == 1 else _Triples(*map(np.concatenate, zip(*parts, strict=True)))


class _KeyCounts(NamedTuple):
    """A dictionary of distinct keys, each with its topic and period, and the number of claims for each."""

    rows: pa.Table
    counts: np.ndarray


class _ScannedPiece(NamedTuple):
    """`size` claims, whose numbers are rows of `sources` and of `keys`, and positions in any `labels`.

    `unnamed` counts the rows that had no source, key, time or topic. Those that only lack a value are
    kept, as NaN.
    """

    sources: pa.Table
    keys: SpillRef[_KeyCounts]
    claims: SpillRef[_Triples]
    size: int
    unnamed: int
    labels: pa.Array | None


def _scan(
    piece: Piece, columns: ClaimColumns, period: Period | None, store: SpillStore
) -> _ScannedPiece | int:
    """Spill the claims of a piece and describe them. If it has none, return the number of its rows."""
    table = piece.read(columns.names)
    named = np.ones(len(table), bool)
    for name in columns.names:
        column = table[name]
        if name != columns.value and (column.null_count or pa.types.is_floating(column.type)):
            named &= ~pc.is_null(column, nan_is_null=True).to_numpy()
    if not named.any():
        return len(named)
    if columns.labels:
        values, labels = as_labels(table[columns.value], columns.missing)
    else:
        values, labels = as_numbers(table[columns.value], columns.value, piece), None
    if not named.all():
        table, values = table.filter(named), values[named]

    grouping = {}
    if columns.topic is not None:
        grouping["topic"] = table[columns.topic]
    if columns.time is not None:
        codes, times = factorize_rows(table.select([columns.time]))
        grouping["period"] = period_starts(times.column(0).combine_chunks(), period, columns.time).take(codes)
    keys, key_rows = factorize_rows(
        pa.table(grouping | {f"key {i}": table[name] for i, name in enumerate(columns.key)})
    )
    sources, source_rows = factorize_rows(pa.table({"source": table[columns.source]}))
    # Copies, so that Arrow's buffers can go. Sources beyond 16 bits are refused before they are used.
    claims = store.put(_Triples(keys.copy(), sources.astype(np.uint16), values.copy()))
    key_list = store.put(_KeyCounts(key_rows, np.bincount(keys)))
    return _ScannedPiece(source_rows, key_list, claims, len(values), len(named) - len(values), labels)


class _MappedPiece(NamedTuple):
    """A piece's claims, and the positions of its keys, sources and any labels in the merged dictionaries."""

    claims: SpillRef[_Triples]
    size: int
    keys: SpillRef[np.ndarray]
    sources: np.ndarray
    labels: np.ndarray | None


def _merge_dictionaries(
    pieces: Iterable[_ScannedPiece | int], columns: ClaimColumns, engine: Engine, store: SpillStore
) -> tuple[deque[list[_MappedPiece]], pa.Array, _KeyCounts, pa.Array | None, int]:
    """Return the pieces, in a batch for each `_partition` task, and what they have together.

    That is the distinct sources, keys and labels, each sorted, and the number of unnamed rows.
    """
    known, unnamed = None, 0
    key_lists, label_lists, taken = [], [], []
    for piece in pieces:
        if isinstance(piece, int):
            unnamed += piece
            continue
        unnamed += piece.unnamed
        (codes,), known = extend_dictionary(known, [piece.sources])
        if len(known) > MAX_SOURCES:
            raise LimitError(
                f"the column {columns.source!r} names at least {len(known):,} sources, and the "
                f"limit is {MAX_SOURCES:,}; rank them in smaller sets"
            )
        key_lists.append(piece.keys)
        label_lists.append(piece.labels)
        taken.append((piece.claims, piece.size, codes))
    if known is None:
        names = ", ".join(repr(name) for name in columns.names if name != columns.value)
        reason = f"each of the {unnamed:,} rows is empty in one of {names}" if unnamed else "no rows"
        raise InputError(f"there are no claims: {reason}")

    source_places, sources = sort_rows(known)
    keys, key_places = _sort_keys(key_lists, columns, engine, store)
    labels, label_places = _sort_labels(label_lists) if columns.labels else (None, label_lists)
    mapped = (
        _MappedPiece(claims, size, places, source_places[codes], own)
        for (claims, size, codes), places, own in zip(taken, key_places, label_places, strict=True)
    )
    batches = deque(batched(mapped, lambda piece: piece.size, PARTITION_CLAIMS))
    return batches, sources.column(0).combine_chunks(), keys, labels, unnamed


def _sort_labels(lists: list[pa.Array]) -> tuple[pa.Array, list[np.ndarray]]:
    """Return all distinct labels, sorted, and for each list, the positions of its labels among them."""
    codes, distinct = extend_dictionary(None, [pa.table({"label": labels}) for labels in lists])
    merged, distinct = factorize_rows(
        pa.table({"label": merge_spellings(distinct.column(0).combine_chunks())})
    )
    places, rows = sort_rows(distinct)
    return rows.column(0).combine_chunks(), [places[merged[own]] for own in codes]


def _sort_keys(
    lists: Sequence[SpillRef[_KeyCounts]], columns: ClaimColumns, engine: Engine, store: SpillStore
) -> tuple[_KeyCounts, list[SpillRef[np.ndarray]]]:
    """Return all distinct keys, sorted, and for each list, the positions of its keys among them.

    With a file for each source, the lists are together as long as the claims. So tasks merge them in a
    tree, the driver sorts the one list at its root, and tasks pass the positions back down.
    """
    if len(lists) == 1:
        keys = lists[0].get()
        places, rows = sort_rows(keys.rows)
        counts = np.empty_like(keys.counts)
        counts[places] = keys.counts
        return _KeyCounts(rows, counts), [store.put(places)]
    calls = ((lists[start : start + FAN_IN], columns, store) for start in range(0, len(lists), FAN_IN))
    merged, links = zip(*engine.map(_merge_keys, calls), strict=True)
    keys, above = _sort_keys(merged, columns, engine, store)
    below = engine.map(_pass_down, ((*pair, store) for pair in zip(above, links, strict=True)))
    return keys, list(chain.from_iterable(below))


def _merge_keys(
    lists: Sequence[SpillRef[_KeyCounts]], columns: ClaimColumns, store: SpillStore
) -> tuple[SpillRef[_KeyCounts], list[SpillRef[np.ndarray]]]:
    """Spill the union of the lists, and for each of them, the rows that its keys have in the union."""
    union, counts = None, np.zeros(0, np.int64)
    rows: list[SpillRef[np.ndarray]] = []
    waiting: list[_KeyCounts] = []
    for ref in lists:
        waiting.append(ref.get())
        # An addition costs as much as the whole dictionary, so wait until as many keys have gathered.
        if ref is not lists[-1] and sum(len(keys.rows) for keys in waiting) < len(counts):
            continue
        try:
            codes, union = extend_dictionary(union, [keys.rows for keys in waiting])
        except pa.ArrowInvalid:
            raise InputError(f"the time column {columns.time!r} mixes different kinds of time") from None
        counts = np.pad(counts, (0, len(union) - len(counts)))
        for keys, own in zip(waiting, codes, strict=True):
            counts[own] += keys.counts
            rows.append(store.put(own))
        waiting = []
    return store.put(_KeyCounts(union, counts)), rows


def _pass_down(
    places: SpillRef[np.ndarray], rows: list[SpillRef[np.ndarray]], store: SpillStore
) -> list[SpillRef[np.ndarray]]:
    """From the positions of a union's keys, spill those of the lists that went into it."""
    merged = places.get()
    return [store.put(merged[own.get()]) for own in rows]


def _block_starts(counts: np.ndarray, sources: int, labels: bool) -> np.ndarray:
    """Return the first key of each block, given each key's number of claims."""
    # Small blocks spare memory, but each costs a pass over the matrix and a fragment from every task.
    # Labels are passed over many times, so for them it matters more that all cores have a block.
    for_matrix = sources**2 // 2 if labels else 2000 * sources
    size = min(BLOCK_CLAIMS, max(500_000, for_matrix, counts.sum() // 256))
    return np.unique((np.cumsum(counts) - counts) // size, return_index=True)[1]


@kernel
def _order_by_block(
    keys: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    key_blocks: np.ndarray,
    key_places: np.ndarray,
    source_places: np.ndarray,
    blocks: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return a piece's claims, renumbered and counting-sorted by block, and where each block ends.

    This one pass takes half the time of `partition_rows` and a gather of each array.
    """
    cursors = np.zeros(blocks + 1, np.int64)
    for key in keys:
        cursors[key_blocks[key] + 1] += 1
    cursors = np.cumsum(cursors)
    new_keys = np.empty(len(keys), np.int32)
    new_sources = np.empty(len(keys), np.uint16)
    new_values = np.empty(len(keys))
    for claim in range(len(keys)):
        block = key_blocks[keys[claim]]
        at = cursors[block]
        cursors[block] += 1
        new_keys[at] = key_places[keys[claim]]
        new_sources[at] = source_places[sources[claim]]
        new_values[at] = values[claim]
    return new_keys, new_sources, new_values, cursors[:-1]


def _partition(
    pieces: list[_MappedPiece], starts: np.ndarray, store: SpillStore
) -> list[tuple[int, SpillRef[_Triples]]]:
    """Spill a fragment for each block that has claims in the pieces, with keys counted from its first."""
    fragments: dict[int, list[_Triples]] = defaultdict(list)
    for piece in pieces:
        places = piece.keys.get()
        blocks = np.searchsorted(starts, places, side="right") - 1
        claims = piece.claims.get()
        if piece.labels is not None:
            own = np.nan_to_num(claims.values, nan=-1).astype(np.int64)
            claims = claims._replace(values=np.append(piece.labels, np.nan)[own])
        keys, sources, values, source_places = read_only(*claims, piece.sources)
        within = places - starts[blocks]
        *ordered, ends = _order_by_block(keys, sources, values, blocks, within, source_places, len(starts))
        sizes = np.diff(ends, prepend=0)
        for block in np.flatnonzero(sizes).tolist():
            rows = slice(ends[block] - sizes[block], ends[block])
            fragments[block].append(_Triples(*(array[rows] for array in ordered)))
    return [(block, store.put(_concatenate(parts))) for block, parts in fragments.items()]


class _BlockSummary(NamedTuple):
    """What the driver learns of one group's claims in one block. They are at `place` in the task's `pack`."""

    pack: int
    place: int
    claims: int
    statistics: np.ndarray
    members: np.ndarray
    missing: np.ndarray
    labels: np.ndarray


class _SortedBlock(NamedTuple):
    """A block's summaries and packs, how many of its claims were `repeats`, and a checksum of the rest.

    `extents` says where each pack lies in the backup file, if it could be written there.
    """

    summaries: list[_BlockSummary]
    packs: list[PackRef]
    extents: list[FileExtent | None]
    repeats: int
    checksum: int


def _sort_block(
    fragments: list[SpillRef[_Triples]],
    cuts: np.ndarray,
    width: int,
    labels: bool,
    scratch: SpillStore,
    store: SpillStore,
    backup: str | None,
) -> _SortedBlock:
    """Sort a block's fragments from `scratch`, cut it at the keys `cuts`, and spill the parts to `store`.

    `width` is the number of sources, and `backup` the path of any file to copy the parts to.
    """
    keys, sources, values = _concatenate(scratch.get_all(fragments))
    finite = np.isfinite(values)
    lacking = np.zeros(0, np.int64)
    if not finite.all():
        lacking = np.sort(keys[~finite].astype(np.int64) * width + sources[~finite])
        keys, sources, values = keys[finite], sources[finite], values[finite]
    block = (block_of_labels if labels else block_of_numbers)(keys, sources, values, (int(cuts[-1]), width))
    statistics = label_statistics(block) if labels else key_statistics(block)

    lacking_sources = np.split(lacking % width, np.searchsorted(lacking, cuts[1:-1] * width))
    stretches, pack_numbers = np.unique(block.offsets[cuts[:-1]] // PACK_CLAIMS, return_inverse=True)
    packs: list[list[ClaimBlock]] = [[] for _ in stretches]
    summaries = []
    for (start, stop), absent, pack in zip(
        pairwise(cuts), lacking_sources, pack_numbers.tolist(), strict=True
    ):
        part = block.slice(start, stop)
        missing = np.bincount(absent, minlength=width)
        present = missing > 0
        present[part.sources] = True
        summary = statistics[:, start:stop], np.flatnonzero(present), missing[present]
        in_use = _labels_in(part) if labels else np.zeros(0)
        summaries.append(_BlockSummary(pack, len(packs[pack]), len(part.values), *summary, in_use))
        packs[pack].append(part)

    checksum = xxhash.xxh3_64()
    for array in (block.offsets, block.sources, block.values):
        checksum.update(array.data)
    repeats = len(values) - len(block.values)
    extents = [None if backup is None else append_to(backup, blocks) for blocks in packs]
    return _SortedBlock(
        summaries, [store.put(blocks) for blocks in packs], extents, repeats, checksum.intdigest()
    )


def _labels_in(block: ClaimBlock) -> np.ndarray:
    labels = block.values.astype(np.int64)
    are_few = labels.max(initial=0) < len(labels)
    return np.flatnonzero(np.bincount(labels)) if are_few else np.unique(labels)


class _GroupBuilder:
    """Collects the sorted blocks, as they arrive in order, into the groups between the keys `edges`."""

    def __init__(self, edges: np.ndarray, width: int, settings: RankSettings):
        self._edges = edges
        self._settings = settings
        self.groups: list[ClaimGroup] = []
        self.packs: list[PackRef] = []
        self.checksums: list[int] = []
        self.repeats = self.unshared = 0
        self._extents: list[FileExtent | None] = []
        self._key = self._row = 0
        self._statistics: list[np.ndarray] = []
        self._addresses: list[BlockAddress] = []
        self._labels: list[np.ndarray] = []
        self._present = np.zeros(width, bool)
        self._missing = np.zeros(width, np.int64)

    def add(self, block: _SortedBlock) -> None:
        for part in block.summaries:
            keys = part.statistics.shape[1]
            self._addresses.append(BlockAddress(len(self.packs) + part.pack, part.place, keys, part.claims))
            self._statistics.append(part.statistics.copy())
            self._labels.append(part.labels)
            self._present[part.members] = True
            self._missing[part.members] += part.missing
            self._key += keys
            if self._key == self._edges[len(self.groups) + 1]:
                self._close_group()
        self.packs += block.packs
        self._extents += block.extents
        self.checksums.append(block.checksum)
        self.repeats += block.repeats

    def _close_group(self) -> None:
        statistics = np.hstack(self._statistics)
        members = np.flatnonzero(self._present)
        keys = range(self._edges[len(self.groups)], self._key)
        scales = choose_scales(statistics, self._settings)
        counts = statistics[2]
        # Where no key has three claims, nothing tells a large key from a poor pair of sources.
        has_gaps = bool(counts.max() > 2 and np.any((counts > 1) & (counts < len(members))))
        labels = np.unique(np.concatenate(self._labels)) if self._settings.labels else None
        missing = self._missing[members]
        self.groups.append(
            ClaimGroup(keys, members, missing, self._row, scales, self._addresses, has_gaps, labels)
        )
        self.unshared += int((counts == 1).sum())
        self._row += len(members)
        self._statistics, self._addresses, self._labels = [], [], []
        self._present[:] = False
        self._missing[:] = 0

    def backups(self, file: SpillFile | None) -> list[PackRef]:
        """Return references to the packs that need no cluster, or none if that means fetching too many."""
        blocks = (block for group in self.groups for block in group.blocks)
        if sum(block.claims for block in blocks if self._extents[block.pack] is None) > FETCHED_CLAIMS:
            return []
        return [
            pack.localized() if file is None or extent is None else FileRef(file, extent)
            for pack, extent in zip(self.packs, self._extents, strict=True)
        ]
