"""What a version of an index consists of. The modules for each format say how that is stored."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa

from distindex.locks import cached_property
from distindex.tables import Layout, SourceFile

BUNDLE_NAME = r"[0-9a-f]{16}-[0-9a-f]{16}"
OBJECT_NAME = (
    r"(?:rows|parts|spill-\d+)\.arrow|head-\d+\.npz"
    r"|(?:codes|series|starts)-\d+\.npy|(?:signal|times|offsets|gaps)\.npy"
)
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

    @property
    def windowed(self) -> bool:
        """Whether the index holds the windows of signals, and not whole series."""
        return self.stride is not None

    def has_trees_for(self, length: int) -> bool:
        """Whether the trees, and so the shards' sizes and summaries, serve a query of this length."""
        return self.trees and length == self.length


class TopNode(NamedTuple):
    """A copy of a node near the root of a shard's tree."""

    size: int  # its series
    segments: list[int]
    ranges: list[float]  # four for each segment, as in the tree's synopses


@dataclass(frozen=True)
class Shard:
    """The summary of one tree."""

    count: int
    transform: str
    leaves: int
    height: int
    top: list[TopNode]  # these hold every series once between them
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

    @property
    def count(self) -> int:
        return sum(shard.count for shard in self.shards)

    def key(self, name: str) -> str:
        return f"shards/{self.name}/{name}"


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
    files: list[SourceFile]
    set_aside: list[SetAside] = field(default_factory=list)  # from format 2
    #: From format 2: the tag that a file has now, if it is a copy of the one that `files` records.
    copies: dict[str, str] = field(default_factory=dict)


class Joined(NamedTuple):
    """What came of joining the parts of a version's signals."""

    across: tuple[str, ...]  # the partition columns that they run across
    signals: int


@dataclass(frozen=True)
class Manifest:
    """One version. `generation` counts changes of content, which a vacuum's version does not make."""

    version: int
    operation: str
    generation: int
    settings: Settings
    source: Source
    bundles: list[Bundle]
    expired_below: int = 1
    condemned: list[str] = field(default_factory=list)
    created: str = ""
    joined: Joined | None = None  # unless the settings' `across` is None

    @cached_property
    def shards(self) -> list[tuple[Bundle, int]]:
        """Every shard as its bundle and its part number there."""
        return [(bundle, part) for bundle in self.bundles for part in range(len(bundle.shards))]

    @cached_property
    def count(self) -> int:
        """The series or windows; where there are no trees, the points."""
        if not self.settings.trees:
            return sum(bundle.shards[-1].span[1] for bundle in self.bundles if bundle.shards)
        return sum(bundle.count for bundle in self.bundles)
