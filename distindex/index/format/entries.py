"""The records in an index's manifest: settings, source, bundles, shards and deletions.

A *shard* is one tree with its codes. A *bundle* is the folder that one build task wrote, with one or more
shards. A shard's *synopsis* is a copy of a few nodes of its tree that hold every series once between them,
from which a query bounds the shard without opening it.

`format1`, `format2` and `format3` convert these records to and from JSON, and `entry_checks` validates them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.coverage import Coverage
from distindex.search.distances import Normalization
from distindex.search.dstree import Synopses, segment_widths
from distindex.store.checksums import expect
from distindex.tables import Layout, SourceFile

BUNDLE_NAME = r"[0-9a-f]{16}-[0-9a-f]{16}"
OBJECT_NAME = (
    r"(?:rows|parts|spill-\d+)\.arrow|(?:head-\d+|summary|times)\.npz"
    r"|(?:codes|moments|points|series|starts)-\d+\.npy|(?:signal|pyramid|times|offsets|gaps|filled|ids)\.npy"
)
#: The objects of a version that belong to no bundle. Each lies in a folder that is named like a bundle.
LIST_NAME = r"contents\.json|(?:bundles|files|deletions|own|keys|deleted|readings-\d+)\.arrow"
DELETED = "deleted.arrow"
#: The `inputs` of a bundle that was appended, and so was built from no part of the source.
OWN = ["own"]
PARTS = "parts.arrow"
RECEIPT = "receipt.json"


@dataclass(frozen=True)
class IndexSettings:
    """How series are read and indexed. Every bundle of a version shares them."""

    layout: Layout
    length: int
    stride: int | None  # None unless the index holds windows
    normalize: Normalization  # "mean" is from format 3
    on_bad: str
    transform: str
    leaf_size: int
    shard_size: int
    row_points: int  # the values that a source row is expected to hold, for planning
    #: The partition columns that signals run across, or "auto". None: each partition is read by itself.
    across: tuple[str, ...] | str | None = None
    trees: bool = True  # False if only the signals are stored; `length` is then 1
    spacing: int | float | None = None  # the step of the times, if the window was given as a span
    warp: bool = False  # whether bundles also hold what a search under time warping needs
    window: int | None = None  # from format 3, and only without trees: the default length of a window

    @property
    def windowed(self) -> bool:
        """Whether the index holds the windows of signals, and not whole series."""
        return self.stride is not None

    @property
    def width(self) -> int:
        """The values in a series or window, over all its channels."""
        return self.layout.point_values * self.length

    @property
    def default_length(self) -> int | None:
        """The length of a series or a window where a call names none. None with ``window="any"``."""
        return self.length if self.trees else self.window

    def has_trees_for(self, length: int) -> bool:
        """Whether the trees, and so the shards' counts and synopses, serve this query length."""
        return self.trees and length == self.length


@dataclass(frozen=True)
class ShardEntry:
    """What the manifest says of one shard."""

    count: int
    transform: str
    leaves: int
    height: int
    top: bytes  # the shard's synopsis, as `pack_synopsis` returns it
    span: list[int]  # for windows: the points of the bundle's signal at which this shard's windows start
    #: For windows, from format 2: the least and greatest "start" and "start_time" of the points in `span`.
    starts: dict[str, list[Any]] = field(default_factory=dict)


class StoredObject(NamedTuple):
    """The size and checksum of one object."""

    size: int
    checksum: str


@dataclass(frozen=True)
class Bundle:
    """What one build task wrote, in one folder: a shard, or for windows several that share their signals."""

    name: str
    format: int  # the oldest that can describe its objects
    inputs: list[str]  # digests of the parts of the source that it was built from
    objects: dict[str, StoredObject]
    shards: list[ShardEntry]
    series: int
    dtype: str
    extremes: list[float]  # the least and greatest value
    statistics: dict[str, list[Any]]  # column: least and greatest value, where no value is null
    left_out: dict[str, int]  # by reason
    skipped_rows: list[dict[str, Any]]
    #: From format 2, by source file: its bad rows, and how many of its rows were lost with them.
    skipped_in: dict[str, list[int]] = field(default_factory=dict)
    id_filter: bytes = b""  # from format 2, if it is too small for an object of its own
    coverage: Coverage | None = field(default=None, repr=False)  # from format 3, for writers of a large index

    @property
    def count(self) -> int:
        """The series or windows in all its shards, including deleted ones."""
        return sum(shard.count for shard in self.shards)

    def key(self, name: str) -> str:
        """Return the store's key for one of its objects."""
        return f"shards/{self.name}/{name}"


@dataclass(frozen=True)
class Deletion:
    """The entry for one bundle's tombstones. It outlives the bundle while the source has those rows."""

    name: str  # of the folder of its object
    stored: StoredObject
    bundle: str
    series: int  # how many of the bundle's rows are deleted
    counts: list[int]  # what each shard loses: series, windows or, without trees, points
    labels: list[str]  # for each group of files that held the series, the digest of its partition or path
    groups: list[list[str]]  # for each such group, the digests of its files

    @property
    def key(self) -> str:
        return f"shards/{self.name}/{DELETED}"

    @property
    def objects(self) -> dict[str, StoredObject]:
        return {DELETED: self.stored}


@dataclass(frozen=True)
class OwnFile:
    """The index's copy of appended readings, which writers read like a file of the source."""

    name: str
    objects: dict[str, StoredObject]
    file: SourceFile  # how bundles refer to it


@dataclass(frozen=True)
class OwnSeries:
    """What a version records of appended series, besides their bundles."""

    files: Sequence[OwnFile] = ()  # oldest first, and only where signals are stored in parts
    numbered: int | None = None  # how many positional ids were given out, once an append took any
    keys: Sequence[str] = ()  # the digests of the last appends' keys, oldest first


class SetAside(NamedTuple):
    """A file of the source that could not be read, and is tried again by every refresh."""

    path: str
    reason: str


@dataclass(frozen=True)
class IndexSource:
    """Where the series came from. `location` is None if they were in memory."""

    location: str | list[str] | None
    read_options: dict[str, Any]
    schema: pa.Schema
    files: Sequence[SourceFile]  # in no order
    set_aside: list[SetAside] = field(default_factory=list)  # from format 2
    #: From format 2: the tag that a file has now, if it is a copy of the one that `files` records.
    copies: dict[str, str] = field(default_factory=dict)
    snapshot: dict[str, Any] | None = None  # from format 2: the Delta or Iceberg snapshot that was read
    by_number: bool = False  # from format 3: whether numbers in the files' names are ordered as numbers


class Joined(NamedTuple):
    """How the parts of a version's signals join up.

    Its repr, with these names, goes into `Manifest.digest`, which result folders store.
    """

    across: tuple[str, ...]  # the partition columns that they run across
    signals: int
    parts: int


#: A packed synopsis has a row for each segment of each node.
#: A node's first row has its count of series, and the others 0.
SYNOPSIS_ROW = np.dtype([("count", "<i8"), ("segment", "u1"), ("ranges", "<f8", (4,))])
_MALFORMED = "a shard's summary is malformed"


class ShardSynopses(NamedTuple):
    """For several shards, a few nodes of each one's tree that hold all its series between them."""

    synopses: Synopses
    first: np.ndarray  # int64[shards + 1]: shard s has the nodes first[s]:first[s + 1]
    counts: np.ndarray  # int64[node]: its series that are known to be possible answers


class SynopsisNode(NamedTuple):
    """One tree node of a shard's synopsis."""

    size: int  # how many series it holds
    segments: list[int]
    ranges: list[float]  # four for each segment, as in the tree's synopses


def pack_synopsis(nodes: Iterable[SynopsisNode]) -> bytes:
    """Return a shard's synopsis as bytes, so that many can be joined and checked in one NumPy pass."""
    rows = []
    for size, segments, ranges in nodes:
        expect(type(size) is int and size > 0 and 0 < 4 * len(segments) == len(ranges), _MALFORMED)
        for at, segment in enumerate(segments):
            rows.append((0 if at else size, segment, ranges[4 * at : 4 * at + 4]))
    return np.array(rows, SYNOPSIS_ROW).tobytes()


def unpack_synopsis(packed: bytes) -> list[SynopsisNode]:
    """Return the nodes of a packed synopsis."""
    rows = np.frombuffer(packed, SYNOPSIS_ROW)
    edges = pairwise([*np.flatnonzero(rows["count"]).tolist(), len(rows)])
    return [
        SynopsisNode(
            int(rows["count"][a]), rows["segment"][a:b].tolist(), rows["ranges"][a:b].ravel().tolist()
        )
        for a, b in edges
    ]


def read_synopses(packed: Sequence[bytes], counts: Sequence[int] | np.ndarray, length: int) -> ShardSynopses:
    """Join the packed synopses of shards that hold `counts` series of this `length`.

    Raise ValueError unless they are sound, since kernels index with them unchecked.
    """
    sizes = np.fromiter(map(len, packed), np.int64, len(packed))
    expect(not (sizes % SYNOPSIS_ROW.itemsize).any(), _MALFORMED)
    edges = np.append(0, np.cumsum(sizes // SYNOPSIS_ROW.itemsize))
    rows = np.frombuffer(b"".join(packed), SYNOPSIS_ROW)
    node_counts, segment, ranges = (rows[name].copy() for name in ("count", "segment", "ranges"))
    expect(((segment > 0) & (segment < len(segment_widths(length)))).all(), _MALFORMED)
    expect(
        np.isfinite(ranges).all() and (node_counts >= 0).all() and node_counts[edges[:-1][sizes > 0]].all(),
        _MALFORMED,
    )
    before = np.append(0, np.cumsum(node_counts))
    expect(np.array_equal(np.diff(before[edges]), counts), "a shard's counts do not add up")
    nodes = np.flatnonzero(node_counts)
    return ShardSynopses(
        Synopses(np.append(nodes, len(rows)), segment, ranges), nodes.searchsorted(edges), node_counts[nodes]
    )
