"""The objects in a bundle's folder: its table of rows, its raw series and its tombstones.

rows.arrow has the id, the kept columns and the origin of each series. Raw series are fixed-size records,
each with a checksum. Tombstones mark deleted series, and lie in a folder of their own, since a bundle
never changes. `head`, `id_filters` and `parts` describe the other objects.

The functions from `read_object` on read straight from the store, for work that goes through each object
once. Queries read through the page cache.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.index.format.arrays import HEADER, new_npy
from distindex.index.format.entries import DELETED, Bundle, Deletion, IndexSettings, OwnFile, StoredObject
from distindex.index.format.time_runs import RUNS, read_time_runs
from distindex.search.point_codes import point_record
from distindex.store.cache import PagedObject
from distindex.store.checksums import check, damaged, decoding, expect
from distindex.store.objects import Store
from distindex.store.records import seal_records

#: Raw series are cut into objects of about this size, each written by one request.
SERIES_OBJECT_BYTES = 16 << 20
#: The object with the quantised points of each series. Only a build with `warp` stores them.
POINTS = "points-0.npy"
#: The last columns of rows.arrow. They say where a series came from, and break ties.
ORIGIN = ["distindex:partition", "distindex:file", "distindex:row"]


class ShardLocation(NamedTuple):
    """All that a worker needs to open a shard, without the manifest."""

    number: int  # among the shards of its version
    bundle: str
    format: int  # of the bundle
    part: int  # which of the bundle's shards
    size: int  # how many series or windows the shard holds
    rows: int  # how many series the bundle holds
    transform: str
    dtype: str
    span: tuple[int, ...]
    objects: dict[str, StoredObject]
    across: tuple[str, ...] = ()  # the partition columns that the version's signals run across
    deletion: Deletion | None = None  # the bundle's tombstones in this version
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
        """Return the location of a bundle's shard `part`, which is shard `number` of its version."""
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
        """A name for the bundle together with its tombstones, to cache what depends on both."""
        return self.bundle if self.deletion is None else self.deletion.name

    def key(self, name: str) -> str:
        """Return the store's key for one of the bundle's objects."""
        return f"shards/{self.bundle}/{name}"

    def whole(self, name: str) -> PagedObject:
        """Describe one of the bundle's objects to the page cache, as a single page."""
        return PagedObject.whole(self.key(name), *self.objects[name])


def rows_bytes(table: pa.Table) -> pa.Buffer:
    """Encode a table as a compressed Arrow IPC file."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue()


def read_table(data: Any, fields: list[int] | None = None) -> pa.Table:
    """Decode and validate an Arrow IPC file, or only the columns with the numbers `fields`."""
    options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
    # From a copy: Arrow may keep parts of its input, and a mapped file can be damaged later.
    table = pa.ipc.open_file(pa.py_buffer(bytes(data)), options=options).read_all()
    table.validate(full=True)
    return table


def read_rows(data: np.ndarray, store: Store, location: ShardLocation) -> pa.Table:
    """Decode a bundle's rows.arrow, or raise if it is damaged."""
    try:
        rows = read_table(data)
        expect(location.span or len(rows) == location.size, f"it has {len(rows)} rows, not {location.size}")
    except (ValueError, OSError, NotImplementedError) as error:
        raise damaged(store.url(location.key("rows.arrow")), f"{error!s:.200}") from None
    return rows


@cache
def record_type(dtype: np.dtype | str, width: int) -> np.dtype:
    """Return the type of a raw series' record: its channels end to end, and then a checksum."""
    return np.dtype([("values", dtype, (width,)), ("checksum", "<u8")])


def point_type(settings: IndexSettings) -> np.dtype:
    """Return the type of a record of `POINTS`."""
    return point_record(settings.layout.point_values, settings.length)


def with_channels(rows: np.ndarray, settings: IndexSettings) -> np.ndarray:
    """Reshape the values of records to ``[series, point]`` or ``[series, channel, point]``."""
    return rows.reshape(len(rows), *settings.layout.point_shape, settings.length)


def records_per_object(record: np.dtype) -> int:
    """Return how many records each object of raw series holds, except perhaps the last."""
    return max(1, SERIES_OBJECT_BYTES // record.itemsize)


@lru_cache(4096)
def record_seed(bundle: str) -> int:
    """Return the seed of a bundle's first checksum. Adding the position exposes a misplaced record."""
    return int(bundle[-15:], 16)


def fill_records(records: np.ndarray, rows: np.ndarray, seed: int) -> None:
    """Copy series into as many records, and checksum each. `seed` is that of the first."""
    records["values"] = rows
    seal_records(records.view(np.uint8).reshape(len(records), -1), seed)


def series_bytes(rows: np.ndarray, seed: int) -> np.ndarray:
    """Encode series as a .npy vector of records. `seed` is that of the first."""
    data, records = new_npy(record_type(rows.dtype, rows.shape[1]), len(rows))
    fill_records(records, rows, seed)
    return data


_TOMBSTONE_SCHEMA = pa.schema({"row": pa.int64(), "group": pa.int64(), "key": pa.uint64()})


class Tombstones(NamedTuple):
    """The deleted series of one bundle, with where each came from, so that a refresh leaves it out."""

    rows: np.ndarray  # in the bundle's rows.arrow, rising
    groups: np.ndarray  # which of its deletion's groups of files held it; -1 if it has no source
    keys: np.ndarray  # its row in that file or, where series run down the rows, the hash of its id

    @property
    def nbytes(self) -> int:
        return 3 * self.rows.nbytes


def tombstone_bytes(tombstones: Tombstones) -> pa.Buffer:
    """Encode tombstones as an Arrow IPC file."""
    return rows_bytes(pa.Table.from_arrays(list(map(to_arrow, tombstones)), schema=_TOMBSTONE_SCHEMA))


def read_tombstones(data: Any, url: str, series: int | None = None) -> Tombstones:
    """Decode tombstones, or raise if they are damaged or name a row beyond the bundle's `series`."""
    with decoding(url):
        table = read_table(data)
        expect(table.schema == _TOMBSTONE_SCHEMA and len(table), "it has other columns, or no rows")
        expect(not any(column.null_count for column in table.columns), "it has nulls")
        tombstones = Tombstones(*(numbers(column.combine_chunks()) for column in table.columns))
        expect((np.diff(tombstones.rows, prepend=-1) > 0).all(), "its rows do not rise")
        expect(series is None or tombstones.rows[-1] < series, "it names a row that its bundle lacks")
    return tombstones


def read_object(store: Store, folder: Bundle | Deletion | OwnFile, name: str) -> np.ndarray:
    """Read a whole object of a folder, and check its size and checksum."""
    key = f"shards/{folder.name}/{name}"
    size, checksum = folder.objects[name]
    data = store.read(key)
    if len(data) != size:
        raise damaged(store.url(key), f"it has {len(data)} bytes, not {size}")
    check(data, checksum, store.url(key))
    return np.frombuffer(data, np.uint8)


def read_vector(store: Store, bundle: Bundle, name: str, dtype: Any) -> np.ndarray:
    """Read the bundle's object ``name.npy`` as a vector. Times that are stored as runs are expanded."""
    if name == "times" and RUNS in bundle.objects:
        data, points = read_object(store, bundle, RUNS), bundle.shards[-1].span[1]
        return read_time_runs(data, store.url(bundle.key(RUNS)), points).expanded().view(dtype)
    return read_object(store, bundle, f"{name}.npy")[HEADER:].view(dtype)


def bundle_rows(store: Store, bundle: Bundle) -> pa.Table:
    """Read a bundle's table of rows."""
    return read_rows(read_object(store, bundle, "rows.arrow"), store, ShardLocation.of(0, bundle, 0))


def load_tombstones(store: Store, deletion: Deletion, series: int | None = None) -> Tombstones:
    """Read the tombstones that a deletion names."""
    return read_tombstones(read_object(store, deletion, DELETED), store.url(deletion.key), series)


def live_rows(store: Store, bundle: Bundle, deletion: Deletion | None) -> np.ndarray:
    """Return a mask of the bundle's series that are not deleted."""
    live = np.ones(bundle.series, np.bool_)
    if deletion is not None:
        live[load_tombstones(store, deletion, bundle.series).rows] = False
    return live


def deleted_counts(store: Store, settings: IndexSettings, bundle: Bundle, rows: np.ndarray) -> list[int]:
    """Count the series, windows or points that each shard loses if the sorted `rows` are deleted."""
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
