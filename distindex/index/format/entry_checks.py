"""Validate the entries of a manifest, from which readers take sizes and object names unchecked.

Each check raises ValueError, or whatever a value of the wrong type causes, for `decoding` to report.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, get_args

import numpy as np

from distindex.index.format import fills, id_filters, time_runs
from distindex.index.format.arrays import HEADER
from distindex.index.format.bundles import POINTS, point_type, record_type, records_per_object
from distindex.index.format.entries import (
    BUNDLE_NAME,
    OBJECT_NAME,
    PARTS,
    Bundle,
    Deletion,
    IndexSettings,
    IndexSource,
    OwnFile,
    ShardEntry,
)
from distindex.index.format.summaries import PYRAMID, SUMMARY
from distindex.limits import MAX_LENGTH, MAX_SHARD_SIZE, one_of, whole_number
from distindex.search.bases import TRANSFORMS
from distindex.search.codec import max_code_bytes
from distindex.search.moments import moments_shape
from distindex.store.checksums import expect
from distindex.tables.series.layout import Kind

_MAX_OBJECT_BYTES = 1 << 40


def _are(kind: type, values: Iterable[Any]) -> bool:
    """Whether every value has exactly this type, so that a bool is no int."""
    return set(map(type, values)) <= {kind}


def check_settings(settings: IndexSettings) -> None:
    conflict = "its settings conflict"
    whole_number("the length", settings.length, 1, MAX_LENGTH // settings.layout.point_values)
    for name in ("leaf_size", "shard_size", "row_points"):
        whole_number(name, getattr(settings, name), 1, MAX_SHARD_SIZE)
    one_of("the layout", settings.layout.kind, get_args(Kind))
    one_of("on_bad", settings.on_bad, ("error", "skip"))
    one_of("the transform", settings.transform, ("auto", *TRANSFORMS))
    expect(_are(bool, [settings.normalize == "mean" or settings.normalize, settings.warp]), conflict)
    if settings.layout.windowed:
        whole_number("stride", settings.stride, 1, MAX_SHARD_SIZE)
    else:
        expect(not settings.windowed and settings.layout.length == settings.length, conflict)
    across = settings.across
    expect(settings.trees is True or (settings.trees is False and settings.windowed), conflict)
    expect(settings.trees or settings.length == 1, conflict)
    if settings.window is not None:
        whole_number("the window", settings.window, 1, MAX_LENGTH // settings.layout.point_values)
        expect(not settings.trees, conflict)
    if across is not None:
        expect(across == "auto" or (isinstance(across, tuple) and _are(str, across)), conflict)
        expect(settings.windowed and settings.layout.time_type is not None, conflict)
    if settings.spacing is not None:
        expect(type(settings.spacing) in (int, float) and settings.spacing > 0, conflict)


def _check_shard(shard: ShardEntry) -> None:
    one_of("a transform", shard.transform, TRANSFORMS)
    for number in (shard.count, shard.leaves, shard.height, *shard.span):
        whole_number("a shard's size", number, 0, MAX_SHARD_SIZE)
    for least, greatest in shard.starts.values():
        expect(
            {type(least), type(greatest)} <= {int, float} and least <= greatest,
            "a shard's starts are malformed",
        )


def check_bundle(bundle: Bundle, settings: IndexSettings) -> None:
    """Check a bundle's members, and that its objects have the sizes that its counts imply."""
    for shard in bundle.shards:
        _check_shard(shard)
    expect(re.fullmatch(BUNDLE_NAME, bundle.name), f"the folder {bundle.name!r:.80} is not the index's own")
    pages = id_filters.page_count(bundle.series)
    expect(len(bundle.id_filter) in (0, pages * id_filters.PAGE_BYTES), "its filter of ids is malformed")
    expect(re.fullmatch(r"[<|][iuf][1248]", bundle.dtype), "the values are not numbers")
    expect(bundle.inputs and _are(str, bundle.inputs), "a bundle has no inputs")
    ends = bundle.extremes
    expect(
        len(ends) == 2 and _are(float, ends) and all(map(math.isfinite, ends)),
        "a bundle's extremes are malformed",
    )
    expect(_are(int, [bundle.series, *bundle.left_out.values()]), "a bundle's counts are malformed")
    expect(
        bundle.statistics.keys() <= set(settings.layout.schema.names)
        and all(least <= most for least, most in bundle.statistics.values())
        and all(row.keys() >= {"file", "row", "id", "reason"} for row in bundle.skipped_rows)
        and all(len(counts) == 2 and _are(int, counts) for counts in bundle.skipped_in.values()),
        "what a bundle says of its rows is malformed",
    )
    for name, stored in bundle.objects.items():
        expect(re.fullmatch(OBJECT_NAME, name), f"the object {name!r:.80} is not the index's own")
        expect(re.fullmatch("[0-9a-f]{16}", stored.checksum), "a checksum is malformed")
        whole_number("an object's size", stored.size, 1, _MAX_OBJECT_BYTES)
    for name, least, most in _object_sizes(bundle, settings):
        expect(name in bundle.objects, f"{bundle.key(name)} is not listed")
        size = bundle.objects[name].size
        expect(least <= size <= most, f"{size:,} bytes for {bundle.key(name)} do not fit the counts")


def _vector(name: str, size: int) -> tuple[str, int, int]:
    """Return the name and the exact size, twice, of a .npy vector with `size` bytes of data."""
    return name, HEADER + size, HEADER + size


def _object_sizes(bundle: Bundle, settings: IndexSettings) -> Iterator[tuple[str, int, int]]:
    """Yield the name, least size and greatest size of each object that a bundle must have."""
    if settings.across is not None:
        yield PARTS, 1, _MAX_OBJECT_BYTES
    if not bundle.shards:
        return
    yield "rows.arrow", 1, _MAX_OBJECT_BYTES
    if id_filters.OBJECT in bundle.objects:
        yield _vector(id_filters.OBJECT, id_filters.page_count(bundle.series) * id_filters.PAGE.itemsize)
    if fills.OBJECT in bundle.objects:
        expect((bundle.objects[fills.OBJECT].size - HEADER) % 16 == 0, "a run of filled values has no end")
        yield fills.OBJECT, HEADER + 16, _MAX_OBJECT_BYTES
    for part, shard in enumerate(bundle.shards):
        if shard.count:
            most_codes = HEADER + max_code_bytes(shard.count, settings.width)
            yield f"codes-{part}.npy", 32 * shard.count, most_codes
            yield f"head-{part}.npz", 1, 2400 * shard.count + (2 << 20)
        if (name := f"moments-{part}.npy") in bundle.objects:
            yield _vector(name, 8 * math.prod(moments_shape(shard.count, settings.layout.point_values)))
    yield from _window_sizes(bundle, settings) if settings.windowed else _series_sizes(bundle, settings)


def _series_sizes(bundle: Bundle, settings: IndexSettings) -> Iterator[tuple[str, int, int]]:
    expect([(s.count, s.span) for s in bundle.shards] == [(bundle.series, [])], "a bundle's counts conflict")
    expect(bundle.series, "a shard is empty")
    record = record_type(bundle.dtype, settings.width)
    each = records_per_object(record)
    for number, first in enumerate(range(0, bundle.series, each)):
        yield _vector(f"series-{number}.npy", min(each, bundle.series - first) * record.itemsize)
    if settings.warp or POINTS in bundle.objects:
        yield _vector(POINTS, bundle.series * point_type(settings).itemsize)


def _window_sizes(bundle: Bundle, settings: IndexSettings) -> Iterator[tuple[str, int, int]]:
    points = 0
    for part, shard in enumerate(bundle.shards):
        start, stop = shard.span
        expect(start == points and shard.count <= stop - start, "a bundle's shards do not divide its signal")
        expect(settings.trees or not shard.count, "a shard has a tree, which its settings do not")
        points = stop
        if shard.count:
            yield _vector(f"starts-{part}.npy", 4 * shard.count)
    yield _vector("signal.npy", points * settings.layout.point_values * np.dtype(bundle.dtype).itemsize)
    yield _vector("offsets.npy", 8 * (whole_number("a bundle's series", bundle.series, 1) + 1))
    yield "gaps.npy", HEADER, HEADER + 8 * points
    if settings.layout.time_type is not None and time_runs.RUNS not in bundle.objects:
        yield _vector(time_runs.PLAIN, 8 * points)
    if PYRAMID in bundle.objects or SUMMARY in bundle.objects:
        yield from ((name, HEADER, _MAX_OBJECT_BYTES) for name in (PYRAMID, SUMMARY))


def check_source(source: IndexSource) -> None:
    locations = source.location if isinstance(source.location, list) else [source.location or ""]
    malformed = "its source is malformed"
    expect(_are(str, locations) and _are(dict, [source.read_options]), malformed)
    expect(_are(bool, [source.by_number]), malformed)
    expect(all(_are(str, file) for file in source.set_aside), malformed)
    expect(_are(str, source.copies.values()) and _are(dict, [source.snapshot or {}]), malformed)


def check_deletion(deletion: Deletion) -> None:
    check_pointer(deletion.name, *deletion.stored)
    for number in (deletion.series, *deletion.counts):
        whole_number("what is deleted", number, 0, MAX_SHARD_SIZE)
    is_sound = all(_are(str, some) for some in (deletion.labels, *deletion.groups))
    expect(is_sound and len(deletion.labels) == len(deletion.groups), "a deletion's files are malformed")


def check_own_file(own: OwnFile) -> None:
    expect(list(own.objects) == [f"readings-{n}.arrow" for n in range(len(own.objects))], "a copy is amiss")
    for stored in own.objects.values():
        check_pointer(own.name, *stored)


def check_pointer(name: str, size: int, checksum: str) -> None:
    """Check the folder name, size and checksum by which a version refers to an object."""
    expect(re.fullmatch(BUNDLE_NAME, name), f"the folder {name!r:.80} is not the index's own")
    expect(re.fullmatch("[0-9a-f]{16}", checksum), "a checksum is malformed")
    whole_number("an object's size", size, 1, _MAX_OBJECT_BYTES)
