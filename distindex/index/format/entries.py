"""What a version of an index lists. The modules for each format say how that is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa

from distindex.tables import Layout, SourceFile

BUNDLE_NAME = r"[0-9a-f]{16}-[0-9a-f]{16}"
OBJECT_NAME = (
    r"(?:rows|parts|spill-\d+)\.arrow|head-\d+\.npz"
    r"|(?:codes|points|series|starts)-\d+\.npy|(?:signal|times|offsets|gaps|ids)\.npy"
)
#: What a version keeps besides its bundles, each in a folder that is named like one.
LIST_NAME = r"contents\.json|(?:bundles|files|deletions|deleted|readings-\d+)\.arrow"
DELETED = "deleted.arrow"
#: The inputs of a bundle that was appended, and so has none in the source.
OWN = ["own"]
PARTS = "parts.arrow"
RECEIPT = "receipt.json"


@dataclass(frozen=True)
class Settings:
    """How series are read and indexed. Every bundle of a version shares them."""

    layout: Layout
    length: int
    stride: int | None  # None unless the index holds windows
    normalize: bool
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

    @property
    def windowed(self) -> bool:
        """Whether the index holds the windows of signals, and not whole series."""
        return self.stride is not None

    @property
    def width(self) -> int:
        """The values in a series or window, over all its channels."""
        return self.layout.point_values * self.length

    def has_trees_for(self, length: int) -> bool:
        """Whether the trees, and so the shards' sizes and summaries, serve a query of this length."""
        return self.trees and length == self.length


@dataclass(frozen=True)
class Shard:
    """The summary of one tree."""

    count: int
    transform: str
    leaves: int
    height: int
    top: bytes  # as `tops` packs it
    span: list[int]  # for windows: the points of the bundle's signal at which this shard's windows start
    #: For windows, from format 2: the least and greatest "start" and "start_time" of the points in `span`.
    starts: dict[str, list[Any]] = field(default_factory=dict)


class Stored(NamedTuple):
    """One object of a bundle."""

    size: int
    checksum: str


@dataclass(frozen=True)
class Bundle:
    """What one build task wrote, in one folder: a shard, or for windows several that share their signals."""

    name: str
    format: int  # the oldest that can describe its objects
    inputs: list[str]  # digests of the parts of the source that it was built from
    objects: dict[str, Stored]
    shards: list[Shard]
    series: int
    dtype: str
    extremes: list[float]  # the least and greatest value
    statistics: dict[str, list[Any]]  # column: least and greatest value, where no value is null
    left_out: dict[str, int]  # by reason
    skipped_rows: list[dict[str, Any]]
    #: From format 2, by source file: its bad rows, and how many of its rows were lost with them.
    skipped_in: dict[str, list[int]] = field(default_factory=dict)
    id_filter: bytes = b""  # from format 2, if it is too small for an object of its own

    @property
    def count(self) -> int:
        return sum(shard.count for shard in self.shards)

    def key(self, name: str) -> str:
        return f"shards/{self.name}/{name}"


@dataclass(frozen=True)
class Deletion:
    """All that was deleted from one bundle. It outlives the bundle while the source still has those rows."""

    name: str  # of the folder of its object
    stored: Stored
    bundle: str
    series: int  # the bundle's rows
    counts: list[int]  # for each shard, in the unit of the version's count
    labels: list[str]  # for each group of files that held the series, the digest of its partition or path
    groups: list[list[str]]  # and the digests of its files

    @property
    def key(self) -> str:
        return f"shards/{self.name}/{DELETED}"

    @property
    def objects(self) -> dict[str, Stored]:
        return {DELETED: self.stored}


@dataclass(frozen=True)
class OwnFile:
    """The index's copy of some readings that have no source, in one folder."""

    name: str
    objects: dict[str, Stored]
    file: SourceFile  # what its bundles know it as


@dataclass(frozen=True)
class Own:
    """What a version knows of the series that have no source, besides their bundles."""

    files: tuple[OwnFile, ...] = ()  # only where signals are stored in parts
    numbered: int | None = None  # the ids by position that have been given out, if any was to an append
    keys: tuple[str, ...] = ()  # the digests of the last appends' keys


class SetAside(NamedTuple):
    """A file of the source that could not be read, and is tried again by every refresh."""

    path: str
    reason: str


@dataclass(frozen=True)
class Source:
    """Where the series came from. `location` is None if they were in memory."""

    location: str | list[str] | None
    read_options: dict[str, Any]
    schema: pa.Schema
    files: Sequence[SourceFile]  # in no order
    set_aside: list[SetAside] = field(default_factory=list)  # from format 2
    #: From format 2: the tag that a file has now, if it is a copy of the one that `files` records.
    copies: dict[str, str] = field(default_factory=dict)
    snapshot: dict[str, Any] | None = None  # from format 2: which of a table's was read


class Joined(NamedTuple):
    """What came of joining the parts of a version's signals."""

    across: tuple[str, ...]  # the partition columns that they run across
    signals: int
    parts: int
