"""Stored lists, which never change and which versions share. Each is an Arrow file in a folder of its own."""

import secrets
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate, chain, pairwise
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from distindex.index.format.damage import decoding, expect
from distindex.index.format.entries import Settings, Stored
from distindex.index.format.rows import rows_bytes
from distindex.store.checksums import hex_checksum
from distindex.tables.buffers import to_arrow

T = TypeVar("T")

#: The most bytes in a list of several rows. A change to one row writes about this much again.
LIST_BYTES = 256 << 10
#: A list under this share of that is joined with the next rows that are written.
_SMALL = 3 / 8


def _array(cells: Sequence[Any], kind: pa.DataType) -> pa.Array:
    """Without pyarrow's own conversion, which imports pandas."""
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
    """Names the one object of a folder. It has a bundle's `name` and `objects`, and is vacuumed like one."""

    name: str
    object: str
    size: int
    checksum: str

    @classmethod
    def new(cls, prefix: str, object: str, data: Any) -> "Pointer":
        return cls(f"{prefix}-{secrets.token_hex(8)}", object, len(data), hex_checksum(data))

    @property
    def key(self) -> str:
        return f"shards/{self.name}/{self.object}"

    @property
    def objects(self) -> dict[str, Stored]:
        return {self.object: Stored(self.size, self.checksum)}


class StoredList(ABC, Generic[T]):
    """Its bytes are held, and decoded only as far as they are needed. `url` names it in errors."""

    OBJECT: ClassVar[str]
    SCHEMA: ClassVar[pa.Schema]

    def __init__(self, pointer: Pointer, rows: int, data: Any, url: str, settings: Settings):
        self.pointer = pointer
        self.rows = rows
        self.data = data
        self.url = url
        self.settings = settings
        self._items: dict[int, T] = {}
        self._table: pa.Table | None = None

    @staticmethod
    @abstractmethod
    def key(item: T) -> Hashable:
        """What tells an item from the others of a version."""

    @staticmethod
    @abstractmethod
    def row(item: T) -> tuple[Any, ...]:
        """An item's value in each column."""

    @abstractmethod
    def item(self, row: tuple[Any, ...]) -> T:
        """The inverse of `row`, which raises ValueError if the row is not sound."""

    @classmethod
    def encoded(cls, items: Sequence[T]) -> pa.Buffer:
        columns = list(zip(*map(cls.row, items), strict=True)) or [()] * len(cls.SCHEMA)
        arrays = [_array(column, field.type) for column, field in zip(columns, cls.SCHEMA, strict=True)]
        return rows_bytes(pa.Table.from_arrays(arrays, schema=cls.SCHEMA))

    @classmethod
    def holding(cls, items: Sequence[T], data: Any, prefix: str, settings: Settings) -> Self:
        """A new list, whose bytes `encoded` gave."""
        pointer = Pointer.new(prefix, cls.OBJECT, data)
        made = cls(pointer, len(items), data, pointer.key, settings)
        made._items = dict(enumerate(items))
        return made

    def columns(self, *names: str) -> pa.Table:
        """Some columns, in the schema's order."""
        schema = pa.schema([field for field in self.SCHEMA if field.name in names])
        numbers = [self.SCHEMA.get_field_index(name) for name in schema.names]
        with decoding(self.url):
            options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=numbers)
            table = pa.ipc.open_file(pa.py_buffer(self.data), options=options).read_all()
            table.validate(full=True)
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
        if len(self._items) < self.rows:
            rows = zip(*self.columns(*self.SCHEMA.names).to_pydict().values(), strict=True)
            with decoding(self.url):
                for number, row in enumerate(rows):
                    if number not in self._items:
                        self._items[number] = self.item(row)
        return [self._items[number] for number in range(self.rows)]


class Listed(Sequence[T]):
    """The items of some lists, end to end."""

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


def relisted(
    kind: type[StoredList[T]], items: Sequence[T], before: Listed[T], prefix: str, settings: Settings
) -> Listed[T]:
    """`items` in lists: those of `before` whose every item is among them, and new ones for the rest."""
    if items is before:
        return before
    loose = {kind.key(item): item for item in items}
    kept = [one for one in before.lists if all(loose.get(kind.key(item)) == item for item in one.items())]
    if sum(one.rows for one in kept) < len(loose):
        kept = [one for one in kept if one.pointer.size >= _SMALL * LIST_BYTES]
    for one in kept:
        for item in one.items():
            del loose[kind.key(item)]
    return Listed([*kept, *_new_lists(kind, list(loose.values()), prefix, settings)])


def _new_lists(
    kind: type[StoredList[T]], items: list[T], prefix: str, settings: Settings
) -> Iterator[StoredList[T]]:
    if not items:
        return
    data = kind.encoded(items)
    if len(data) <= LIST_BYTES or len(items) == 1:
        yield kind.holding(items, data, prefix, settings)
        return
    parts = min(len(items), -(-len(data) * 9 // (8 * LIST_BYTES)))  # with room for rows that pack less well
    for first, stop in pairwise(len(items) * part // parts for part in range(parts + 1)):
        yield from _new_lists(kind, items[first:stop], prefix, settings)
