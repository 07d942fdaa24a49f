"""The lists in which a version stores its bundles, source files, deletions, own files and keys.

Each list is an immutable Arrow file in a folder of its own. Versions share the lists whose rows have not
changed, so a commit writes in proportion to what it changes. A list is decoded lazily, by row or by column.
"""

import json
import secrets
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, chain, pairwise
from operator import attrgetter
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distindex.arrays import list_parts, numbers, to_arrow
from distindex.index.format import format3
from distindex.index.format.bundles import read_table, rows_bytes
from distindex.index.format.entries import Bundle, Deletion, IndexSettings, OwnFile, StoredObject
from distindex.index.format.entry_checks import check_bundle, check_deletion, check_own_file
from distindex.locks import cached_property
from distindex.store.checksums import compact_json, decoding, expect, hex_checksum
from distindex.tables import SourceFile

T = TypeVar("T")

#: The most bytes in a list of several rows. A change to one row writes about this much again.
LIST_BYTES = 256 << 10
#: A list under this share of `LIST_BYTES` is merged with the next rows that are written.
_SMALL_SHARE = 3 / 8
#: An append leaves this many small lists alone, so as to write little more than the rows that it adds.
_FEW_SMALL = 3
#: A name on a disk need not be UTF-8.
_PATH_ERRORS = "surrogateescape"


def _array(cells: Sequence[Any], kind: pa.DataType) -> pa.Array:
    """Build an Arrow array without pyarrow's own conversion, which imports pandas."""
    if kind == pa.int64():
        return to_arrow(np.array(cells, np.int64))
    if kind == pa.string():
        cells = [cell.encode() for cell in cells]
    offsets = np.cumsum([0, *map(len, cells)], dtype=np.int32)
    if pa.types.is_list(kind):
        items = _array(list(chain.from_iterable(cells)), kind.value_type)
        return pa.ListArray.from_arrays(to_arrow(offsets), items)
    return pa.Array.from_buffers(
        kind, len(cells), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(cells))]
    )


class Pointer(NamedTuple):
    """Refers to the only object of a folder. Its `name` and `objects` let a vacuum treat it as a bundle."""

    name: str
    object: str
    size: int
    checksum: str

    @classmethod
    def new(cls, prefix: str, object: str, data: Any) -> "Pointer":
        """Return a pointer for `data`, in a new folder whose name begins with `prefix`."""
        return cls(f"{prefix}-{secrets.token_hex(8)}", object, len(data), hex_checksum(data))

    @property
    def key(self) -> str:
        return f"shards/{self.name}/{self.object}"

    @property
    def objects(self) -> dict[str, StoredObject]:
        return {self.object: StoredObject(self.size, self.checksum)}


class StoredList(ABC, Generic[T]):
    """One list, held as bytes and decoded only as far as is needed. `url` names it in errors.

    A writer gives the `items` that it encoded, so that they need no decoding.
    """

    OBJECT: ClassVar[str]
    SCHEMA: ClassVar[pa.Schema]
    #: The field that identifies an item among those of a version. None if its place does.
    KEY: ClassVar[str | None] = "name"

    def __init__(
        self,
        pointer: Pointer,
        rows: int,
        data: Any,
        url: str,
        settings: IndexSettings,
        items: Sequence[T] = (),
    ):
        self.pointer = pointer
        self.rows = rows
        self.data = data
        self.url = url
        self.settings = settings
        self._items = dict(enumerate(items))
        self._table: pa.Table | None = None

    @staticmethod
    @abstractmethod
    def row(item: T) -> tuple[Any, ...]:
        """Return an item's value in each column."""

    @abstractmethod
    def item(self, row: tuple[Any, ...]) -> T:
        """Return the item in a row, or raise ValueError if the row is not sound."""

    @classmethod
    def encoded(cls, items: Sequence[T]) -> pa.Buffer:
        """Return the bytes of a list of these items."""
        columns = list(zip(*map(cls.row, items), strict=True)) or [()] * len(cls.SCHEMA)
        arrays = [_array(column, field.type) for column, field in zip(columns, cls.SCHEMA, strict=True)]
        return rows_bytes(pa.Table.from_arrays(arrays, schema=cls.SCHEMA))

    def columns(self, *names: str) -> pa.Table:
        """Decode some columns, in the schema's order."""
        schema = pa.schema([field for field in self.SCHEMA if field.name in names])
        fields = [self.SCHEMA.get_field_index(name) for name in schema.names]
        with decoding(self.url):
            table = read_table(self.data, fields)
            expect((table.schema, len(table)) == (schema, self.rows), "it has other rows or columns")
            expect(not any(column.null_count for column in table.columns), "it has nulls")
        return table

    def __getitem__(self, number: int) -> T:
        if number not in self._items:
            if self._table is None:
                self._table = self.columns(*self.SCHEMA.names)
            with decoding(self.url):
                item = self.item(tuple(column[number].as_py() for column in self._table.columns))
            self._items.setdefault(number, item)
        return self._items[number]

    def items(self) -> list[T]:
        """Decode all the rows."""
        if len(self._items) < self.rows:
            rows = zip(*self.columns(*self.SCHEMA.names).to_pydict().values(), strict=True)
            with decoding(self.url):
                for number, row in enumerate(rows):
                    if number not in self._items:
                        self._items[number] = self.item(row)
        return [self._items[number] for number in range(self.rows)]


class ListChain(Sequence[T]):
    """The items of several lists, as one sequence."""

    def __init__(self, lists: Sequence[StoredList[T]]):
        self.lists = list(lists)
        self._firsts = list(accumulate((one.rows for one in lists), initial=0))

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, at: Any) -> Any:
        chosen = range(len(self))[at]
        if isinstance(chosen, range):
            return [self[number] for number in chosen]
        which = bisect_right(self._firsts, chosen) - 1
        return self.lists[which][chosen - self._firsts[which]]

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(one.items() for one in self.lists)


def updated_lists(
    kind: type[StoredList[T]],
    items: Sequence[T],
    before: ListChain[T],
    prefix: str,
    settings: IndexSettings,
    is_append: bool,
) -> ListChain[T]:
    """Arrange `items` in lists, keeping each list of `before` whose items are all unchanged.

    The small lists at the end are merged with the new rows. An append merges them as the digits of a binary
    counter carry, so that a row is written again only a logarithmic number of times.
    """
    if items is before:
        return before
    kept, new = _unchanged_lists(kind, list(items), before.lists)
    small = [one for one in kept if one.pointer.size < _SMALL_SHARE * LIST_BYTES]
    if new and len(small) > (_FEW_SMALL if is_append else 0):
        while kept and kept[-1] in small and not (is_append and kept[-1].rows > len(new)):
            new = kept.pop().items() + new
    return ListChain([*kept, *_new_lists(kind, new, prefix, settings)])


def _unchanged_lists(
    kind: type[StoredList[T]], items: list[T], lists: list[StoredList[T]]
) -> tuple[list[StoredList[T]], list[T]]:
    """Return the lists whose items are all among `items`, and the other items."""
    if kind.KEY is None:
        kept = []
        for one in lists:
            if items[: one.rows] != one.items():
                break
            kept.append(one)
            items = items[one.rows :]
        return kept, items
    key = attrgetter(kind.KEY)
    unplaced = {key(item): item for item in items}
    kept = [one for one in lists if all(unplaced.get(key(item)) == item for item in one.items())]
    for one in kept:
        for item in one.items():
            del unplaced[key(item)]
    return kept, list(unplaced.values())


def _new_lists(
    kind: type[StoredList[T]], items: list[T], prefix: str, settings: IndexSettings
) -> Iterator[StoredList[T]]:
    """Yield new lists of `items`, split until each fits in `LIST_BYTES`."""
    if not items:
        return
    data = kind.encoded(items)
    if len(data) <= LIST_BYTES or len(items) == 1:
        pointer = Pointer.new(prefix, kind.OBJECT, data)
        yield kind(pointer, len(items), data, pointer.key, settings, items)
        return
    parts = min(len(items), -(-len(data) * 9 // (8 * LIST_BYTES)))  # with room for rows that pack less well
    for first, stop in pairwise(len(items) * part // parts for part in range(parts + 1)):
        yield from _new_lists(kind, items[first:stop], prefix, settings)


class FileList(StoredList[SourceFile]):
    """A list of the source's files."""

    OBJECT = "files.arrow"
    KEY = "path"
    SCHEMA = pa.schema(
        {
            "path": pa.binary(),
            "size": pa.int64(),
            "tag": pa.string(),
            "partition": pa.binary(),
            "rows": pa.int64(),
        }
    )

    @staticmethod
    def row(item: SourceFile) -> tuple[Any, ...]:
        path, partition = (text.encode(errors=_PATH_ERRORS) for text in (item.path, item.partition))
        return path, item.size, item.tag, partition, item.rows

    def item(self, row: tuple[Any, ...]) -> SourceFile:
        return _file(row)


def _file(row: Sequence[Any]) -> SourceFile:
    path, size, tag, partition, rows = row
    path, partition = (data.decode(errors=_PATH_ERRORS) for data in (path, partition))
    return SourceFile(path, size, tag, partition, rows)


class DeletionList(StoredList[Deletion]):
    """A list of the entries for bundles' tombstones."""

    OBJECT = "deletions.arrow"
    SCHEMA = pa.schema(
        {
            "name": pa.string(),
            "size": pa.int64(),
            "checksum": pa.string(),
            "bundle": pa.string(),
            "series": pa.int64(),
            "counts": pa.list_(pa.int64()),
            "labels": pa.list_(pa.string()),
            "groups": pa.list_(pa.list_(pa.string())),
        }
    )

    @staticmethod
    def row(item: Deletion) -> tuple[Any, ...]:
        return item.name, *item.stored, item.bundle, item.series, item.counts, item.labels, item.groups

    def item(self, row: tuple[Any, ...]) -> Deletion:
        name, size, checksum, *rest = row
        deletion = Deletion(name, StoredObject(size, checksum), *rest)
        check_deletion(deletion)
        return deletion


class OwnFileList(StoredList[OwnFile]):
    """A list of the index's own files."""

    OBJECT = "own.arrow"
    KEY = None
    SCHEMA = pa.schema(
        [
            ("name", pa.string()),
            ("sizes", pa.list_(pa.int64())),
            ("checksums", pa.list_(pa.string())),
            *FileList.SCHEMA,
        ]
    )

    @staticmethod
    def row(item: OwnFile) -> tuple[Any, ...]:
        stored = item.objects.values()
        sizes, checksums = [one.size for one in stored], [one.checksum for one in stored]
        return item.name, sizes, checksums, *FileList.row(item.file)

    def item(self, row: tuple[Any, ...]) -> OwnFile:
        name, sizes, checksums, *file = row
        stored = enumerate(zip(sizes, checksums, strict=True))
        own = OwnFile(name, {f"readings-{n}.arrow": StoredObject(*one) for n, one in stored}, _file(file))
        check_own_file(own)
        return own


class KeyList(StoredList[str]):
    """A list of the digests of appends' keys."""

    OBJECT = "keys.arrow"
    KEY = None
    SCHEMA = pa.schema({"key": pa.string()})

    @staticmethod
    def row(item: str) -> tuple[Any, ...]:
        return (item,)

    def item(self, row: tuple[Any, ...]) -> str:
        return str(row[0])


class ShardSizes(NamedTuple):
    """The name and shard count of each bundle in a list, and then the sizes of each shard."""

    names: list[str]
    shards: np.ndarray
    counts: np.ndarray
    points: np.ndarray
    leaves: np.ndarray


def _shard_columns(bundle: Bundle) -> tuple[Any, ...]:
    """Return the columns that copy parts of a bundle's entry, so that opening need not decode it."""
    shards = bundle.shards
    return (
        bundle.name,
        [shard.count for shard in shards],
        [shard.span[1] - shard.span[0] if shard.span else 0 for shard in shards],
        [shard.leaves for shard in shards],
        [[bundle.statistics, shard.starts] for shard in shards],
    )


class BundleList(StoredList[Bundle]):
    """A list of bundles: each one's entry as JSON, beside columns of what is needed of all shards."""

    OBJECT = "bundles.arrow"
    SCHEMA = pa.schema(
        {
            "name": pa.string(),
            "counts": pa.list_(pa.int64()),
            "points": pa.list_(pa.int64()),
            "leaves": pa.list_(pa.int64()),
            "ranges": pa.string(),
            "tops": pa.list_(pa.binary()),
            "ids": pa.binary(),
            "entry": pa.string(),
        }
    )

    @staticmethod
    def row(item: Bundle) -> tuple[Any, ...]:
        *copied, ranges = _shard_columns(item)
        bare = replace(item, shards=[replace(shard, top=b"") for shard in item.shards], id_filter=b"")
        synopses = [shard.top for shard in item.shards]
        return (
            *copied,
            compact_json(ranges),
            synopses,
            item.id_filter,
            compact_json(format3.write_bundle(bare)),
        )

    def item(self, row: tuple[Any, ...]) -> Bundle:
        *copied, ranges, synopses, id_filter, entry = row
        bare = format3.read_bundle(json.loads(entry))
        shards = [replace(shard, top=top) for shard, top in zip(bare.shards, synopses, strict=True)]
        bundle = replace(bare, shards=shards, id_filter=id_filter)
        check_bundle(bundle, self.settings)
        expect(
            _shard_columns(bundle) == (*copied, json.loads(ranges)), "a bundle's row contradicts its entry"
        )
        return bundle

    @cached_property
    def sizes(self) -> ShardSizes:
        table = self.columns("name", "counts", "points", "leaves")
        with decoding(self.url):
            parts = [list_parts(column.combine_chunks()) for column in table.columns[1:]]
            offsets = parts[0][1]
            sound = all(np.array_equal(own, offsets) and not items.null_count for items, own in parts)
            expect(sound, "its shards' sizes are malformed")
            sizes = [numbers(items) for items, _ in parts]
            expect(all((some >= 0).all() for some in sizes), "a shard's size is negative")
        return ShardSizes(table["name"].to_pylist(), np.diff(offsets), *sizes)

    def synopses(self) -> list[bytes]:
        """Return the packed synopsis of each shard."""
        synopses: list[bytes] = list_parts(self.columns("tops")[0].combine_chunks())[0].to_pylist()
        with decoding(self.url):
            expect(len(synopses) == len(self.sizes.counts), "a shard has no summary")
        return synopses

    def ranges(self) -> list[list[dict[str, list[Any]]]]:
        """Return for each shard its bundle's `statistics` and its own `starts`."""
        with decoding(self.url):
            texts = self.columns("ranges")[0].to_pylist()
            found = [pair for pairs in json.loads(f"[{','.join(texts)}]") for pair in pairs]
            expect(len(found) == len(self.sizes.counts), "a shard has no ranges")
            expect(all(list(map(type, pair)) == [dict, dict] for pair in found), "its ranges are malformed")
        return found


class InlineBundles:
    """Offers the columns of a `BundleList` for bundles that are in no list, as in format 1."""

    url = "a bundle"

    def __init__(self, bundles: Sequence[Bundle]):
        self._bundles = bundles
        self._columns = list(map(_shard_columns, bundles))
        sizes = (np.array([n for row in self._columns for n in row[at]], np.int64) for at in (1, 2, 3))
        shards = np.array([len(bundle.shards) for bundle in bundles], np.int64)
        self.sizes = ShardSizes([bundle.name for bundle in bundles], shards, *sizes)

    def synopses(self) -> list[bytes]:
        return [shard.top for bundle in self._bundles for shard in bundle.shards]

    def ranges(self) -> list[list[dict[str, list[Any]]]]:
        return [pair for row in self._columns for pair in row[-1]]
