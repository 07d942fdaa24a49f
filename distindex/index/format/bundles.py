"""MERGED: rewrite as one docstring.

Where one shard lies.

A bundle's table of its series: their ids, their kept columns, and where they came from.

Whole series as records: raw, to be fetched and checked one at a time, and as codes of their points.

The object that says which series of a bundle are deleted, and where in the source they came from.

Reading whole objects straight from the store, checked, for work that goes through each once.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.index.format.arrays import HEADER, new_npy
from distindex.index.format.entries import DELETED, Bundle, Deletion, IndexSettings, OwnFile, StoredObject
from distindex.search.warping.points import point_record
from distindex.store.cache import PagedObject
from distindex.store.checksums import check, damaged, decoding, expect
from distindex.store.objects import Store
from distindex.store.records import seal_records


class ShardLocation(NamedTuple):
    """All that a worker needs to find a shard."""

    number: int  # in its version
    bundle: str
    format: int  # the bundle's
    part: int  # which of the bundle's shards
    size: int  # its series or windows
    rows: int  # the bundle's series
    transform: str
    dtype: str
    span: tuple[int, ...]
    objects: dict[str, StoredObject]
    across: tuple[str, ...] = ()  # the partition columns that the version's signals run across
    deletion: Deletion | None = None  # the bundle's, in this version
    #: For a query longer than the window: the other bundles that windows which start here run into.
    later: tuple["ShardLocation", ...] | None = None

    @classmethod
    def of(
        cls,
        number: int,
        bundle: Bundle,
        part: int,
        across: tuple[str, ...] = (),
        deletion: Deletion | None = None,
    ) -> "ShardLocation":
        shard = bundle.shards[part]
        objects = {name: entry for name, entry in bundle.objects.items() if not name.startswith("series-")}
        return cls(
            number=number,
            bundle=bundle.name,
            format=bundle.format,
            part=part,
            size=shard.count,
            rows=bundle.series,
            transform=shard.transform,
            dtype=bundle.dtype,
            span=tuple(shard.span),
            objects=objects,
            across=across,
            deletion=deletion,
        )

    @property
    def state(self) -> str:
        """Names the bundle's series that are not deleted. What depends on those is remembered under this."""
        return self.bundle if self.deletion is None else self.deletion.name

    def key(self, name: str) -> str:
        return f"shards/{self.bundle}/{name}"

    def whole(self, name: str) -> PagedObject:
        return PagedObject.whole(self.key(name), *self.objects[name])


#: The last columns of rows.arrow. They say where a series came from, and break ties.
ORIGIN = ["distindex:partition", "distindex:file", "distindex:row"]


def rows_bytes(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue()


def read_rows(data: np.ndarray, store: Store, place: ShardLocation) -> pa.Table:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    try:
        # From a copy: Arrow may keep parts of its input, and a mapped file can be damaged later.
        rows = pa.ipc.open_file(pa.py_buffer(data.tobytes()), options=options).read_all()
        rows.validate(full=True)
        expect(place.span or len(rows) == place.size, f"it has {len(rows)} rows, not {place.size}")
    except (ValueError, OSError, NotImplementedError) as error:
        raise damaged(store.url(place.key("rows.arrow")), f"{error!s:.200}") from None
    return rows


#: Raw series are cut into objects of about this size, each written by one request.
SERIES_OBJECT_BYTES = 16 << 20
#: The codes of a bundle's points, by position. Only a build with `warp` stores them.
POINTS = "points-0.npy"


@cache
def record_type(dtype: np.dtype | str, width: int) -> np.dtype:
    """A raw series, its channels end to end, with a checksum so that it can be fetched and checked alone."""
    return np.dtype([("values", dtype, (width,)), ("checksum", "<u8")])


def point_type(settings: IndexSettings) -> np.dtype:
    return point_record(settings.layout.point_values, settings.length)


def with_channels(rows: np.ndarray, settings: IndexSettings) -> np.ndarray:
    """The values of records as raw series: ``[series, point]``, or ``[series, channel, point]``."""
    return rows.reshape(len(rows), *settings.layout.point_shape, settings.length)


def records_per_object(record: np.dtype) -> int:
    return max(1, SERIES_OBJECT_BYTES // record.itemsize)


def record_seed(bundle: str) -> int:
    """Added to a position, this seeds the series' checksum, so a series from the wrong place fails it."""
    return int(bundle[-15:], 16)


def fill_records(records: np.ndarray, rows: np.ndarray, seed: int) -> None:
    """Put rows into as many records, each with its checksum. `seed` is that of the first."""
    records["values"] = rows
    seal_records(records.view(np.uint8).reshape(len(records), -1), seed)


def series_bytes(rows: np.ndarray, seed: int) -> np.ndarray:
    data, records = new_npy(record_type(rows.dtype, rows.shape[1]), len(rows))
    fill_records(records, rows, seed)
    return data


_SCHEMA = pa.schema({"row": pa.int64(), "group": pa.int64(), "key": pa.uint64()})


class Tombstones(NamedTuple):
    """An entry for each deleted series."""

    rows: np.ndarray  # in the bundle's rows.arrow, rising
    groups: np.ndarray  # which of its deletion's groups of files held it; -1 if it has no source
    keys: np.ndarray  # its row in that file or, where series run down the rows, the hash of its id

    @property
    def nbytes(self) -> int:
        return 3 * self.rows.nbytes


def tombstone_bytes(dead: Tombstones) -> pa.Buffer:
    return rows_bytes(pa.Table.from_arrays(list(map(to_arrow, dead)), schema=_SCHEMA))


def read_tombstones(data: Any, url: str, series: int | None = None) -> Tombstones:
    """Refused unless it is sound and, if the bundle's count of `series` is given, fits that."""
    with decoding(url):
        options = pa.ipc.IpcReadOptions(use_threads=False)
        table = pa.ipc.open_file(pa.py_buffer(bytes(data)), options=options).read_all()
        table.validate(full=True)
        expect(table.schema == _SCHEMA and len(table), "it has other columns, or no rows")
        expect(not any(column.null_count for column in table.columns), "it has nulls")
        dead = Tombstones(*(numbers(column.combine_chunks()) for column in table.columns))
        expect((np.diff(dead.rows, prepend=-1) > 0).all(), "its rows do not rise")
        expect(series is None or dead.rows[-1] < series, "it names a row that its bundle lacks")
    return dead


def read_object(store: Store, folder: Bundle | Deletion | OwnFile, name: str) -> np.ndarray:
    key = f"shards/{folder.name}/{name}"
    size, checksum = folder.objects[name]
    data = store.read(key)
    if len(data) != size:
        raise damaged(store.url(key), f"it has {len(data)} bytes, not {size}")
    check(data, checksum, store.url(key))
    return np.frombuffer(data, np.uint8)


def read_vector(store: Store, bundle: Bundle, name: str, dtype: Any) -> np.ndarray:
    return read_object(store, bundle, f"{name}.npy")[HEADER:].view(dtype)


def bundle_rows(store: Store, bundle: Bundle) -> pa.Table:
    return read_rows(read_object(store, bundle, "rows.arrow"), store, ShardLocation.of(0, bundle, 0))


def load_tombstones(store: Store, deletion: Deletion, series: int | None = None) -> Tombstones:
    return read_tombstones(read_object(store, deletion, DELETED), store.url(deletion.key), series)


def live_rows(store: Store, bundle: Bundle, deletion: Deletion | None) -> np.ndarray:
    """For each of the bundle's series, whether it is not deleted."""
    live = np.ones(bundle.series, np.bool_)
    if deletion is not None:
        live[load_tombstones(store, deletion, bundle.series).rows] = False
    return live


def deleted_counts(store: Store, settings: IndexSettings, bundle: Bundle, rows: np.ndarray) -> list[int]:
    """What each shard loses with these rising rows, in the unit of a version's count."""
    if not settings.windowed:
        return [len(rows)]
    offsets = read_vector(store, bundle, "offsets", np.int64)
    firsts, stops = offsets[rows], offsets[rows + 1]
    counts = []
    for part, shard in enumerate(bundle.shards):
        if not settings.trees:
            counts.append(int((stops.clip(*shard.span) - firsts.clip(*shard.span)).sum()))
            continue
        starts = (
            np.sort(read_vector(store, bundle, f"starts-{part}", np.uint32)) if shard.count else firsts[:0]
        )
        counts.append(int((starts.searchsorted(stops) - starts.searchsorted(firsts)).sum()))
    return counts
