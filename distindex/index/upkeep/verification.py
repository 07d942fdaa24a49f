"""Verify a version: check every object against its checksum, and every stored bound against the data.

A checksum shows that an object is as it was written. Recomputing the bounds also shows that a search which
prunes by them is exact.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from distindex.engine import Engine, require_visible
from distindex.engine.progress import track
from distindex.errors import CorruptError, ExpiredError, NotFoundError
from distindex.index.format import fills, id_filters, time_runs
from distindex.index.format.arrays import HEADER
from distindex.index.format.bundles import (
    ORIGIN,
    POINTS,
    ShardLocation,
    deleted_counts,
    load_tombstones,
    point_type,
    read_object,
    read_rows,
    read_vector,
    record_seed,
    record_type,
    records_per_object,
    series_bytes,
    with_channels,
)
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import (
    PARTS,
    RECEIPT,
    Bundle,
    Deletion,
    IndexSettings,
    OwnFile,
    unpack_synopsis,
)
from distindex.index.format.head import read_head
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import Parts, Strands, read_parts, start_ranges
from distindex.index.format.summaries import PYRAMID, SUMMARY, read_summary, signal_objects
from distindex.index.where.evaluation import column_statistics
from distindex.search.audit import ShardAudit
from distindex.search.codec import Codes
from distindex.search.distances import BLOCK_VALUES, moments, prepared
from distindex.search.moments import moments_shape
from distindex.search.windows import window_starts
from distindex.store.checksums import checksum, damaged, unseal
from distindex.store.objects import Store

_MOST_NAMED = 20


@dataclass(frozen=True)
class Verified:
    """What was checked and found whole.

    Attributes
    ----------
    version : int
        The version that was checked.
    shards, objects, bytes : int
        How much was read.
    ok : bool
        Always true, since damage is raised as CorruptError.
    """

    version: int
    shards: int
    objects: int
    bytes: int
    ok: bool = True


def verify(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> Verified:
    """Check a version's manifest and folders, and raise CorruptError with what is damaged."""
    stored = catalog.read(manifest.version)
    stored.shards.synopses(np.arange(len(stored.shards)))
    folders, damage = find_damage(catalog, manifest, engine, since, progress)
    known = _known_folders(catalog, manifest, since)
    for pointer, listed in stored.contents.lists.items() if stored.contents else ():
        if pointer.name not in known:
            listed.check()
    if problems := [problem for found in damage.values() for problem in found]:
        more = f"; and {len(problems) - _MOST_NAMED} more" if len(problems) > _MOST_NAMED else ""
        advice = "; repair builds those shards again" if damage.keys() <= set(manifest.shards.names) else ""
        named = "; ".join(problems[:_MOST_NAMED])
        raise CorruptError(f"version {manifest.version} failed verification: {named}{more}{advice}")
    sizes = [one.size for folder in folders for one in folder.objects.values()]
    shards = sum(len(folder.shards) for folder in folders if isinstance(folder, Bundle))
    return Verified(manifest.version, shards, len(sizes), sum(sizes))


def find_damage(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> tuple[list[Bundle | Deletion | OwnFile], dict[str, list[str]]]:
    """Check the folders that version `since` did not have. Return them, and the problems by folder name."""
    catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
    folders = _new_folders(catalog, manifest, since)
    numbers = {name: at for at, name in enumerate(manifest.shards.names) if name in manifest.deleted}

    def arguments(folder: Bundle | Deletion | OwnFile) -> tuple[Any, ...]:
        number = numbers.get(folder.bundle) if isinstance(folder, Deletion) else None
        return catalog.store, manifest.settings, folder, None if number is None else manifest.bundles[number]

    results = engine.map(_check_folder, map(arguments, folders))
    found = list(track(results, total=len(folders), label="verifying", unit="shard", progress=progress))
    if any(found):  # a vacuum may be the cause
        catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
    return folders, {one.name: problems for one, problems in zip(folders, found, strict=True) if problems}


def _known_folders(catalog: Catalog, manifest: Manifest, since: int | None) -> set[str]:
    if since is not None:
        with suppress(ExpiredError):  # an expired version's folders are unknown, so check them all
            return catalog.read(since, like=manifest).folders
    return set()


def _new_folders(
    catalog: Catalog, manifest: Manifest, since: int | None
) -> list[Bundle | Deletion | OwnFile]:
    known = _known_folders(catalog, manifest, since)
    bundles = manifest.bundles_not_in(known)
    others: list[Deletion | OwnFile] = [*manifest.deletions, *manifest.own.files]
    return [*bundles, *(one for one in others if one.name not in known)]


def _check_folder(
    store: Store, settings: IndexSettings, folder: Bundle | Deletion | OwnFile, of: Bundle | None
) -> list[str]:
    """A task: return the problems of one folder. `of` is a deletion's bundle, if the version still has it."""
    require_visible(store)
    if isinstance(folder, Bundle):
        return _check_bundle(store, settings, folder)
    try:
        if isinstance(folder, OwnFile):
            for name in folder.objects:
                read_object(store, folder, name)
            return []
        rows = load_tombstones(store, folder, of.series if of else None).rows
    except (CorruptError, NotFoundError) as error:
        return [str(error)]
    with suppress(CorruptError, NotFoundError):  # damage to the bundle is reported by the bundle's own task
        if of and (len(rows), deleted_counts(store, settings, of, rows)) != (folder.series, folder.counts):
            return [f"the stated counts of {store.url(folder.key)} do not hold"]
    return []


def _check_bundle(store: Store, settings: IndexSettings, bundle: Bundle) -> list[str]:
    """Return the problems of a bundle, as one sentence each."""
    check = _BundleCheck(store, settings, bundle)
    problems: list[str] = []
    try:
        problems += check.broken_bounds()
    except (CorruptError, NotFoundError) as error:
        problems.append(str(error))
    for name in list(check.unread):
        try:
            check.read(name)
        except (CorruptError, NotFoundError) as error:
            problems.append(str(error))
    try:
        with suppress(NotFoundError):
            unseal(store.read(bundle.key(RECEIPT)), store.url(bundle.key(RECEIPT)))
    except CorruptError as error:
        problems.append(f"{error} (no query reads it, and it may be deleted)")
    return problems


class _BundleCheck:
    """Checks one bundle. It reads each object once, from the store and never from a cache."""

    def __init__(self, store: Store, settings: IndexSettings, bundle: Bundle):
        self._store = store
        self._settings = settings
        self._bundle = bundle
        self.unread = dict.fromkeys(bundle.objects)
        self._step = max(1, 4 * BLOCK_VALUES // settings.width)

    def _url(self, name: str) -> str:
        return self._store.url(self._bundle.key(name))

    def _expect(self, condition: object, name: str, how: str) -> None:
        if not condition:
            raise damaged(self._url(name), how)

    def read(self, name: str) -> np.ndarray:
        self.unread.pop(name, None)
        return read_object(self._store, self._bundle, name)

    def _vector(self, name: str, dtype: Any) -> np.ndarray:
        return self.read(name)[HEADER:].view(dtype)

    def _within_extremes(self, values: np.ndarray, name: str) -> None:
        low, high = np.array(self._bundle.extremes, np.float64)
        self._expect(
            not ((values < low) | (values > high)).any(), name, "a value is beyond the stated extremes"
        )

    def _check_rows(self) -> None:
        rows = read_rows(self.read("rows.arrow"), self._store, ShardLocation.of(0, self._bundle, 0))
        names = [*self._settings.layout.schema.names, *ORIGIN]
        fits = (len(rows), rows.column_names) == (self._bundle.series, names)
        self._expect(fits, "rows.arrow", "it has other rows or columns than the manifest says")
        self._check_id_filter(rows)
        found = column_statistics(rows)
        for name, (least, most) in self._bundle.statistics.items():
            held = name in found and least <= found[name][0] and found[name][1] <= most
            self._expect(held, "rows.arrow", f"the stated bounds of the column {name!r} do not hold")

    def _check_id_filter(self, rows: pa.Table) -> None:
        pages = id_filters.id_filter(rows["id"].combine_chunks())
        complaint = "the filter of its ids is not theirs"
        self._expect(self._bundle.id_filter in (b"", pages.tobytes()), "rows.arrow", complaint)
        if id_filters.OBJECT in self._bundle.objects:
            expected = id_filters.filter_bytes(pages, record_seed(self._bundle.name))
            self._expect(np.array_equal(self.read(id_filters.OBJECT), expected), "rows.arrow", complaint)

    def _series(self) -> Iterator[np.ndarray]:
        """Check the raw series, and yield them in blocks, in stored order."""
        record = record_type(self._bundle.dtype, self._settings.width)
        each = records_per_object(record)
        seed = record_seed(self._bundle.name)
        for number, first in enumerate(range(0, self._bundle.count, each)):
            name = f"series-{number}.npy"
            data = self.read(name)
            rows = np.ascontiguousarray(data[HEADER:].view(record)["values"])
            is_intact = np.array_equal(series_bytes(rows, seed + first), data)
            self._expect(is_intact, name, "a series fails its checksum")
            self._within_extremes(rows, name)
            rows = with_channels(rows, self._settings)
            yield from (rows[at : at + self._step] for at in range(0, len(rows), self._step))

    def _windows(
        self, part: int, signal: np.ndarray, strands: Strands, gaps: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Check that a shard has exactly the windows of its span, and yield them in stored order."""
        shard = self._bundle.shards[part]
        length = self._settings.length
        stride = self._settings.stride or 1
        span = (shard.span[0], shard.span[1])
        expected = window_starts(signal, strands.offsets, gaps, length, stride, span, strands.phases)[0]
        name = f"starts-{part}.npy" if shard.count else "signal.npy"
        starts = self._vector(name, np.uint32) if shard.count else expected[:0]
        self._expect(
            np.array_equal(np.sort(starts), expected), name, "the shard's windows are not the signal's"
        )
        for at in range(0, len(starts), self._step):
            yield sliding_window_view(signal, length, axis=0)[starts[at : at + self._step]]

    def _signals(self) -> tuple[np.ndarray, Strands, np.ndarray]:
        """Check the signals, and return their values, strands and gaps."""
        shape = self._settings.layout.point_shape
        signal = self._vector("signal.npy", self._bundle.dtype).reshape(-1, *shape)
        offsets = self._vector("offsets.npy", np.int64)
        gaps = self._vector("gaps.npy", np.int64)
        self._within_extremes(signal, "signal.npy")
        ordered = (offsets[0], offsets[-1]) == (0, len(signal)) and (offsets[:-1] <= offsets[1:]).all()
        self._expect(ordered, "offsets.npy", "it does not divide the signal")
        self._expect((gaps[:-1] <= gaps[1:]).all(), "gaps.npy", "it is out of order")
        parts = None
        if PARTS in self._bundle.objects:
            parts = read_parts(self.read(PARTS), self._settings, self._url(PARTS))
            self._expect(np.array_equal(parts.offsets, offsets), PARTS, "its parts are not the signal's")
        self._check_starts(offsets, parts)
        strands = Strands.whole(offsets) if parts is None else parts.strands
        if SUMMARY in self._bundle.objects:
            self._check_summaries(dict(signal_objects(signal, strands.offsets, gaps)))
        return signal, strands, gaps

    def _check_summaries(self, expected: dict[str, Any]) -> None:
        """Summaries are exact functions of the signal, so the stored ones must equal those made again."""
        complaint = "it does not summarise the signal"
        self._expect(np.array_equal(self.read(PYRAMID), expected.get(PYRAMID, ())), PYRAMID, complaint)
        place = ShardLocation.of(0, self._bundle, 0)
        stored, made = (
            read_summary(data, self._url(SUMMARY), place, self._settings.layout.point_values)
            for data in (self.read(SUMMARY), expected[SUMMARY])
        )
        for one, other in zip(chain(*stored), chain(*made), strict=True):
            self._expect(np.array_equal(np.asarray(one), np.asarray(other)), SUMMARY, complaint)

    def _check_starts(self, offsets: np.ndarray, parts: Parts | None) -> None:
        """Check each shard's stated ranges of `start` and `start_time`, by which filters skip it."""
        kind = self._settings.layout.time_type
        times = None
        if kind is not None:
            name = time_runs.RUNS if time_runs.RUNS in self._bundle.objects else time_runs.PLAIN
            del self.unread[name]
            dtype = np.float64 if pa.types.is_floating(kind) else np.int64
            times = read_vector(self._store, self._bundle, "times", dtype)
            falls = np.flatnonzero(times[1:] < times[:-1]) + 1
            self._expect(np.isin(falls, offsets).all(), name, "a signal's times fall")
        for shard in self._bundle.shards:
            for name, (least, most) in start_ranges(offsets, parts, times, shard.span).items():
                low, high = shard.starts.get(name, (least, most))
                holds = low <= least and most <= high
                self._expect(holds, "offsets.npy", f"the stated range of a shard's {name} does not hold")

    def _check_filled(self, signal: np.ndarray | None) -> None:
        """Check that the runs of filled values are in order, and hold only values that the bundle has."""
        edges = self._vector(fills.OBJECT, np.int64)
        values = self._bundle.series * self._settings.width if signal is None else signal.size
        is_ordered = edges[0] >= 0 and (edges[:-1] < edges[1:]).all() and edges[-1] <= values
        self._expect(is_ordered, fills.OBJECT, "its runs are out of order, or beyond the values")
        if signal is not None:
            missing = edges.searchsorted(np.flatnonzero(np.isnan(signal.T)), "right")
            self._expect(not (missing % 2).any(), fills.OBJECT, "it marks a missing value")

    def _audit(self, part: int, blocks: Iterator[np.ndarray]) -> list[str]:
        """Compare a shard's tree and codes with its series, and return the names of the checks that fail."""
        shard = self._bundle.shards[part]
        place = ShardLocation.of(0, self._bundle, part)
        name = f"codes-{part}.npy"
        head = read_head(self.read(f"head-{part}.npz"), self._store, place, self._settings.width)
        data = self.read(name)
        pages = [checksum(data[start:stop]) for start, stop in pairwise(head.codes.edges)]
        self._expect(pages == head.codes.checksums.tolist(), name, "a page fails its checksum")
        points = self._vector(POINTS, point_type(self._settings)) if POINTS in self._bundle.objects else None
        present = np.ones(len(pages), bool).reshape(len(head.ends) - 1, -1)
        codes = Codes(data, present, head.ends, head.offsets, head.boxes, head.levels)
        audit = ShardAudit(head.tree, codes, head.basis, shard.transform, points)
        stated = None
        if (name := f"moments-{part}.npy") in self._bundle.objects:
            shape = moments_shape(shard.count, self._settings.layout.point_values)
            stated = self._vector(name, np.float64).reshape(shape).transpose(2, 0, 1)
        for block in blocks:
            audit.add(prepared(block, self._settings.normalize))
            if stated is not None:
                are_true = np.array_equal(stated[: len(block)], moments(block))
                self._expect(are_true, name, "a mean or a deviation is not that of its series")
                stated = stated[len(block) :]
        return sorted(audit.broken(unpack_synopsis(shard.top)) | ({"codes"} if head.blank else set()))

    def broken_bounds(self) -> Iterator[str]:
        """Yield a sentence for each bound that does not hold. Raise CorruptError for any other damage."""
        if not self._bundle.shards:
            return
        self._check_rows()
        signals = self._signals() if self._settings.windowed else None
        if fills.OBJECT in self._bundle.objects:
            self._check_filled(None if signals is None else signals[0])
        if not self._settings.trees:
            return
        for part, shard in enumerate(self._bundle.shards):
            blocks = self._series() if signals is None else self._windows(part, *signals)
            if not shard.count:
                next(blocks, None)  # only for its check that there are none
                continue
            for what in self._audit(part, blocks):
                yield f"the bounds of the {what} of {self._url(f'head-{part}.npz')} do not hold"
