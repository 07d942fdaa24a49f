"""The lists in which a version stores its bundles, source files, deletions, own files and keys.

Each list is an immutable Arrow file in a folder of its own. Versions share the lists whose rows have not
changed, so a commit writes in proportion to what it changes. A list is decoded lazily, by row or by column.

A list may have one more column, of *notes*, and a *summary*. Both are only for a refresh: see `coverage`.
"""

import json
import secrets
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, chain, pairwise
from operator import attrgetter
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa

from distindex.arrays import list_parts, numbers, to_arrow
from distindex.index.format import format3
from distindex.index.format.bundles import read_table, rows_bytes
from distindex.index.format.coverage import (
    BundleSummary,
    Coverage,
    FolderSummary,
    folder_of,
    folder_summaries,
)
from distindex.index.format.entries import OWN, Bundle, Deletion, IndexSettings, OwnFile, StoredObject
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
_NOTES = pa.field("notes", pa.string())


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
        self.summary: Any = None

    @staticmethod
    @abstractmethod
    def row(item: T) -> tuple[Any, ...]:
        """Return an item's value in each column."""

    @abstractmethod
    def item(self, row: tuple[Any, ...]) -> T:
        """Return the item in a row, or raise ValueError if the row is not sound."""

    @staticmethod
    def note(item: T) -> str:
        """Return an item's note, which is empty if it has none."""
        return ""

    def noted(self, item: T, note: str) -> T:
        """Return the item with what its note says."""
        return item

    @staticmethod
    def summarize(items: Sequence[T]) -> Any:
        """Return the summary of a list of these items, or None."""

    @staticmethod
    def read_summary(record: Any) -> Any:
        """Return the summary that was stored as this JSON."""

    def check(self) -> None:
        """Raise CorruptError unless what only writers read of it can be decoded, and fits its summary."""
        self._check_summary(self.summarize(self.items()))

    def _check_summary(self, true: Any) -> None:
        with decoding(self.url):
            expect(
                self.summary is None or compact_json(self.summary) == compact_json(true),
                "its summary is untrue",
            )

    @property
    def is_small(self) -> bool:
        return self.pointer.size < _SMALL_SHARE * LIST_BYTES

    @classmethod
    def encoded(cls, items: Sequence[T]) -> pa.Buffer:
        """Return the bytes of a list of these items."""
        columns = list(zip(*map(cls.row, items), strict=True)) or [()] * len(cls.SCHEMA)
        arrays = [_array(column, field.type) for column, field in zip(columns, cls.SCHEMA, strict=True)]
        table = pa.Table.from_arrays(arrays, schema=cls.SCHEMA)
        if any(notes := list(map(cls.note, items))):
            table = table.append_column(_NOTES, _array(notes, _NOTES.type))
        return rows_bytes(table)

    @cached_property
    def _schema(self) -> pa.Schema:
        with decoding(self.url):
            has_notes = _NOTES.name in pa.ipc.open_file(pa.py_buffer(self.data)).schema.names
        return self.SCHEMA.append(_NOTES) if has_notes else self.SCHEMA

    def columns(self, *names: str) -> pa.Table:
        """Decode some columns, in the schema's order."""
        stored = self._schema if _NOTES.name in names else self.SCHEMA
        schema = pa.schema([field for field in stored if field.name in names])
        fields = [stored.get_field_index(name) for name in schema.names]
        with decoding(self.url):
            table = read_table(self.data, fields)
            expect((table.schema, len(table)) == (schema, self.rows), "it has other rows or columns")
            expect(not any(column.null_count for column in table.columns), "it has nulls")
        return table

    def _decoded(self, row: tuple[Any, ...]) -> T:
        item = self.item(row[: len(self.SCHEMA)])
        return self.noted(item, row[-1]) if len(row) > len(self.SCHEMA) and row[-1] else item

    def __getitem__(self, number: int) -> T:
        if number not in self._items:
            if self._table is None:
                self._table = self.columns(*self.SCHEMA.names, _NOTES.name)
            with decoding(self.url):
                item = self._decoded(tuple(column[number].as_py() for column in self._table.columns))
            self._items.setdefault(number, item)
        return self._items[number]

    def items(self) -> list[T]:
        """Decode all the rows."""
        if len(self._items) < self.rows:
            rows = zip(*self.columns(*self.SCHEMA.names, _NOTES.name).to_pydict().values(), strict=True)
            with decoding(self.url):
                for number, row in enumerate(rows):
                    if number not in self._items:
                        self._items[number] = self._decoded(row)
        return [self._items[number] for number in range(self.rows)]


class ListChain(Sequence[T]):
    """The items of several lists, as one sequence. If it `amends` another, some are not stored yet."""

    def __init__(self, lists: Sequence[StoredList[T]], amends: "ListChain[T] | None" = None):
        self.lists = list(lists)
        self.amends = amends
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
    if isinstance(items, ListChain) and items.amends is before:
        return ListChain(items.lists)
    kept, new = _unchanged_lists(kind, list(items), before.lists)
    for one in kept:  # one of format 2 has none yet
        one.summary = one.summary or kind.summarize(one.items())
    return ListChain(_with_rows(kind, kept, new, prefix, settings, is_append))


def amended(
    kind: type[StoredList[T]],
    before: ListChain[T],
    gone: Mapping[StoredList[T], Collection[int]],
    new: Sequence[T],
    settings: IndexSettings,
) -> ListChain[T]:
    """Return `before` without the rows `gone` of some lists, and with `new` ones. No other list is opened."""
    kept = [one for one in before.lists if one not in gone]
    left = [item for one in gone for row, item in enumerate(one.items()) if row not in gone[one]]
    return ListChain(_with_rows(kind, kept, [*left, *new], secrets.token_hex(8), settings, False), before)


def differing(items: Sequence[T], others: Sequence[T]) -> set[T]:
    """Return the items that `others` lacks. The lists that both have are not opened."""
    if items is others:
        return set()
    if not (isinstance(items, ListChain) and isinstance(others, ListChain)):
        return set(items).difference(others)
    shared = set(items.lists) & set(others.lists)
    own, other = (ListChain([one for one in some.lists if one not in shared]) for some in (items, others))
    return set(own).difference(other)


def _with_rows(
    kind: type[StoredList[T]],
    kept: list[StoredList[T]],
    new: list[T],
    prefix: str,
    settings: IndexSettings,
    is_append: bool,
) -> list[StoredList[T]]:
    small = [one for one in kept if one.is_small]
    if new and len(small) > (_FEW_SMALL if is_append else 0):
        while kept and kept[-1] in small and not (is_append and kept[-1].rows > len(new)):
            new = kept.pop().items() + new
    return [*kept, *_new_lists(kind, new, prefix, settings)]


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

    def stays(item: T) -> bool:
        now = unplaced.get(key(item))
        return now is item or (now == item and getattr(now, "logged", "") == getattr(item, "logged", ""))

    kept = [one for one in lists if all(map(stays, one.items()))]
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
        whole = kind(pointer, len(items), data, pointer.key, settings, items)
        whole.summary = kind.summarize(items)
        yield whole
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

    @staticmethod
    def note(item: SourceFile) -> str:
        return item.logged

    def noted(self, item: SourceFile, note: str) -> SourceFile:
        return replace(item, logged=note)

    @staticmethod
    def summarize(items: Sequence[SourceFile]) -> list[FolderSummary] | None:
        return folder_summaries(items)

    @staticmethod
    def read_summary(record: Any) -> list[FolderSummary]:
        expect(all(list(map(type, row)) == [str, str, int, str] for row in record), "a summary is malformed")
        return list(map(FolderSummary._make, record))

    @cached_property
    def partitions(self) -> Counter[str]:
        """How many of its files each partition has."""
        if self.summary is None:
            return Counter(self.names("partition"))
        counts: Counter[str] = Counter()
        for one in self.summary:
            counts[one.partition] += one.files
        return counts

    def names(self, column: str) -> list[str]:
        """Decode the column "path" or "partition"."""
        return [name.decode(errors=_PATH_ERRORS) for name in self.columns(column)[0].to_pylist()]


def find_files(
    files: ListChain[SourceFile], column: str, names: Iterable[str]
) -> dict[StoredList[SourceFile], set[int]]:
    """Return by list the rows whose "path" or "partition" is among `names`, opening only likely lists."""
    wanted = set(names)
    field, keys = ("folder", set(map(folder_of, wanted))) if column == "path" else (column, wanted)
    found: dict[StoredList[SourceFile], set[int]] = {}
    for one in cast(list[FileList], files.lists) if wanted else ():
        is_likely = one.summary is None or any(getattr(row, field) in keys for row in one.summary)
        if is_likely and (rows := {row for row, name in enumerate(one.names(column)) if name in wanted}):
            found[one] = rows
    return found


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

    @staticmethod
    def note(item: Bundle) -> str:
        return item.coverage.to_text() if item.coverage else ""

    def noted(self, item: Bundle, note: str) -> Bundle:
        return replace(item, coverage=Coverage.from_text(note))

    @staticmethod
    def summarize(items: Sequence[Bundle]) -> BundleSummary | None:
        covered = [one.coverage for one in items if one.inputs != OWN]
        return BundleSummary.of(cast(list[Coverage], covered)) if all(covered) else None

    @staticmethod
    def read_summary(record: Any) -> BundleSummary:
        return BundleSummary._make(record)

    def check(self) -> None:
        self._check_summary(BundleSummary.of(list(self.coverage.values())))

    @cached_property
    def coverage(self) -> dict[int, Coverage]:
        """The coverage of the bundles that have one, by row."""
        notes = self.columns(_NOTES.name)[0].to_pylist() if _NOTES.name in self._schema.names else []
        with decoding(self.url):
            return {row: Coverage.from_text(note) for row, note in enumerate(notes) if note}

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
