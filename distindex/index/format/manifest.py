"""What a version of an index consists of, as records that go to and from JSON. See docs/format.md."""

from __future__ import annotations

import base64
import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format.head_checks import expect
from distindex.index.format.objects import HEADER, record_type, records_per_object
from distindex.limits import MAX_LENGTH, MAX_SHARD_SIZE, one_of, whole_number
from distindex.search.codes.bases import TRANSFORMS
from distindex.search.codes.layout import padded
from distindex.search.lanes import LANES
from distindex.search.tree.eapca import Synopses, segment_widths
from distindex.tables import Layout, SourceFile

FORMAT = 1
BUNDLE_NAME = r"[0-9a-f]{16}-[0-9a-f]{16}"
OBJECT_NAME = r"rows\.arrow|head-\d+\.npz|(?:codes|series|starts)-\d+\.npy|(?:signal|times|offsets|gaps)\.npy"
RECEIPT = "receipt.json"
_MAX_OBJECT_BYTES = 1 << 40


def _are(kind: type, values: Iterable[Any]) -> bool:
    return set(map(type, values)) <= {kind}


def _are_finite(values: list[Any]) -> bool:
    return _are(float, values) and all(map(math.isfinite, values))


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

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"layout": self.layout.to_json()}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Settings:
        settings = replace(cls(**record), layout=Layout.from_json(record["layout"]))
        whole_number("the length", settings.length, 1, MAX_LENGTH)
        for name in ("leaf_size", "shard_size", "row_points", *(["stride"] * settings.layout.windowed)):
            whole_number(name, record[name], 1, MAX_SHARD_SIZE)
        one_of("the layout", settings.layout.kind, ("list", "wide", "long"))
        one_of("on_bad", settings.on_bad, ("error", "skip"))
        one_of("the transform", settings.transform, ("auto", *TRANSFORMS))
        whole = (settings.stride, settings.layout.length) == (None, settings.length)
        expect(
            (settings.layout.windowed or whole) and _are(bool, [settings.normalize]), "its settings conflict"
        )
        return settings


@dataclass(frozen=True)
class Shard:
    """The summary of one tree. `top` has, for a few nodes that hold every series: count, segments, ranges."""

    count: int
    transform: str
    leaves: int
    height: int
    top: list[list[Any]]
    span: list[int]  # for windows: the points of the bundle's signal at which this shard's windows start

    @classmethod
    def from_json(cls, record: dict[str, Any], length: int) -> Shard:
        shard = cls(**record)
        one_of("a transform", shard.transform, TRANSFORMS)
        for number in (shard.count, shard.leaves, shard.height, *shard.span):
            whole_number("a shard's size", number, 0, MAX_SHARD_SIZE)
        expect(shard.count == sum(node[0] for node in shard.top), "a shard's counts do not add up")
        most = len(segment_widths(length))
        for count, segments, ranges in shard.top:
            expect(
                _are(int, [count, *segments]) and _are_finite(ranges) and len(ranges) == 4 * len(segments)
                and count > 0 and 0 < min(segments) <= max(segments) < most,
                "a shard's summary is malformed",
            )  # fmt: skip
        return shard


@dataclass(frozen=True)
class Bundle:
    """What one build task wrote, in one folder: a shard, or for windows several that share their signals."""

    name: str
    inputs: list[str]  # digests of the parts of the source that it was built from
    objects: dict[str, list[Any]]  # name: size and checksum
    shards: list[Shard]
    series: int
    dtype: str
    extremes: list[float]  # the least and greatest value
    statistics: dict[str, list[Any]]  # column: least and greatest value, where no value is null
    left_out: dict[str, int]  # by reason
    skipped_rows: list[dict[str, Any]]

    @property
    def count(self) -> int:
        return sum(shard.count for shard in self.shards)

    def key(self, name: str) -> str:
        return f"shards/{self.name}/{name}"

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"shards": [vars(shard) for shard in self.shards]}

    @classmethod
    def from_json(cls, record: dict[str, Any], settings: Settings) -> Bundle:
        shards = [Shard.from_json(shard, settings.length) for shard in record["shards"]]
        bundle = replace(cls(**record), shards=shards)
        expect(
            re.fullmatch(BUNDLE_NAME, bundle.name), f"the folder {bundle.name!r:.80} is not the index's own"
        )
        expect(re.fullmatch(r"[<|][iuf][1248]", bundle.dtype), "the values are not numbers")
        expect(bundle.inputs and _are(str, bundle.inputs), "a bundle has no inputs")
        expect(
            len(bundle.extremes) == 2 and _are_finite(bundle.extremes), "a bundle's extremes are malformed"
        )
        expect(_are(int, [bundle.series, *bundle.left_out.values()]), "a bundle's counts are malformed")
        expect(
            bundle.statistics.keys() <= set(settings.layout.schema.names)
            and all(least <= most for least, most in bundle.statistics.values())
            and all(row.keys() >= {"file", "row", "id", "reason"} for row in bundle.skipped_rows),
            "what a bundle says of its rows is malformed",
        )
        for name, (size, digest) in bundle.objects.items():
            expect(re.fullmatch(OBJECT_NAME, name), f"the object {name!r:.80} is not the index's own")
            expect(re.fullmatch("[0-9a-f]{16}", digest), "a checksum is malformed")
            whole_number("an object's size", size, 1, _MAX_OBJECT_BYTES)
        for name, least, most in _object_sizes(bundle, settings):
            expect(name in bundle.objects, f"{bundle.key(name)} is not listed")
            size = bundle.objects[name][0]
            expect(least <= size <= most, f"{size:,} bytes for {bundle.key(name)} do not fit the counts")
        return bundle


def _object_sizes(bundle: Bundle, settings: Settings) -> Iterator[tuple[str, int, int]]:
    """The objects that a bundle's counts call for, and the least and most bytes that each can have."""

    def vector(name: str, size: int) -> tuple[str, int, int]:
        return name, HEADER + size, HEADER + size

    if not bundle.shards:
        return
    yield "rows.arrow", 1, _MAX_OBJECT_BYTES
    for part, shard in enumerate(bundle.shards):
        if shard.count:
            yield (
                f"codes-{part}.npy",
                32 * shard.count,
                HEADER + 2 * padded(settings.length) * (shard.count + LANES),
            )
            yield f"head-{part}.npz", 1, 2400 * shard.count + (2 << 20)
    if settings.stride is None:
        expect(
            [(s.count, s.span) for s in bundle.shards] == [(bundle.series, [])], "a bundle's counts conflict"
        )
        expect(bundle.series, "a shard is empty")
        record = record_type(bundle.dtype, settings.length)
        each = records_per_object(record)
        for number, first in enumerate(range(0, bundle.series, each)):
            yield vector(f"series-{number}.npy", min(each, bundle.series - first) * record.itemsize)
        return
    points = 0
    for part, shard in enumerate(bundle.shards):
        start, stop = shard.span
        expect(start == points and shard.count <= stop - start, "a bundle's shards do not divide its signal")
        points = stop
        if shard.count:
            yield vector(f"starts-{part}.npy", 4 * shard.count)
    yield vector("signal.npy", points * np.dtype(bundle.dtype).itemsize)
    yield vector("offsets.npy", 8 * (whole_number("a bundle's series", bundle.series, 1) + 1))
    yield "gaps.npy", HEADER, HEADER + 8 * points
    if settings.layout.time_type is not None:
        yield vector("times.npy", 8 * points)


@dataclass(frozen=True)
class Source:
    """Where the series came from. `location` is None if they were in memory."""

    location: str | list[str] | None
    read_options: dict[str, Any]
    schema: pa.Schema
    files: list[SourceFile]

    def to_json(self) -> dict[str, Any]:
        schema = base64.b64encode(self.schema.serialize().to_pybytes()).decode()
        # The options were checked, but may come as sets, arrays or NumPy scalars.
        text = json.dumps(
            self.read_options, default=lambda value: list(value) if np.iterable(value) else str(value)
        )
        files = [file.to_json() for file in self.files]
        return {"location": self.location, "read_options": json.loads(text), "schema": schema, "files": files}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Source:
        places = record["location"] if isinstance(record["location"], list) else [record["location"] or ""]
        expect(_are(str, places) and _are(dict, [record["read_options"]]), "its source is malformed")
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(record["schema"])))
        return replace(cls(**record), schema=schema, files=[SourceFile.from_json(f) for f in record["files"]])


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

    @cached_property
    def shards(self) -> list[tuple[Bundle, int]]:
        """Every shard as its bundle and its part number there."""
        return [(bundle, part) for bundle in self.bundles for part in range(len(bundle.shards))]

    @cached_property
    def count(self) -> int:
        return sum(bundle.count for bundle in self.bundles)

    def to_json(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in _PLAIN}
        parts = {"settings": self.settings.to_json(), "source": self.source.to_json()}
        return plain | parts | {"bundles": [bundle.to_json() for bundle in self.bundles]}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Manifest:
        settings = Settings.from_json(record["settings"])
        expect(
            all(re.fullmatch(BUNDLE_NAME, name) for name in record["condemned"]),
            "it condemns a strange folder",
        )
        whole_number("expired_below", record["expired_below"], 1, record["version"])
        whole_number("generation", record["generation"], 1, record["version"])
        expect(_are(str, [record["operation"]]), "its operation is malformed")
        expect(datetime.fromisoformat(record["created"]).tzinfo, "its time has no zone")
        bundles = [Bundle.from_json(bundle, settings) for bundle in record["bundles"]]
        names = {bundle.name for bundle in bundles}
        expect(len(names) == len(bundles), "it lists a bundle twice")
        expect(names.isdisjoint(record["condemned"]), "it condemns a bundle of its own")
        expect(any(bundle.count for bundle in bundles), "it holds no series")
        plain = {name: record[name] for name in _PLAIN}
        return cls(**plain, settings=settings, source=Source.from_json(record["source"]), bundles=bundles)


_PLAIN = ("version", "operation", "generation", "expired_below", "condemned", "created")


def top_synopses(shards: list[Shard]) -> tuple[Synopses, np.ndarray, np.ndarray]:
    """The top nodes of all these shards: their synopses, where each shard's begin, and their counts."""
    nodes = [node for shard in shards for node in shard.top]
    synopses = Synopses(
        np.cumsum([0, *(len(node[1]) for node in nodes)], dtype=np.int64),
        np.array([segment for node in nodes for segment in node[1]], np.uint8),
        np.array([value for node in nodes for value in node[2]], np.float64).reshape(-1, 4),
    )
    groups = np.cumsum([0, *(len(shard.top) for shard in shards)], dtype=np.int64)
    return synopses, groups, np.array([node[0] for node in nodes], np.int64)
