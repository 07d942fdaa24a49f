"""One task: a piece of the user's table as numbered claims."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.engine import SpillRef, SpillStore
from distindex.errors import InputError
from distindex.sources.claims.numbering import number
from distindex.sources.claims.periods import Period, period_starts
from distindex.sources.claims.values import ADVICE, as_labels, as_numbers
from distindex.tables import Dataset, Piece


@dataclass(frozen=True)
class Columns:
    """Which column plays which part. The values may be `labels`, of which the words `missing` are none."""

    source: str
    key: tuple[str, ...]
    value: str
    time: str | None
    topic: str | None
    labels: bool = False
    missing: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns to read, each once."""
        named = (self.source, *self.key, self.value, self.time, self.topic)
        return list(dict.fromkeys(name for name in named if name is not None))

    @property
    def grouping(self) -> list[str]:
        """The columns, of ``topic`` and ``period``, that tell one matrix from another."""
        return ["topic"] * (self.topic is not None) + ["period"] * (self.time is not None)


def find_columns(
    dataset: Dataset, source: str, key: Sequence[str], value: str, time: str | None, topic: str | None
) -> Columns:
    """The dataset's own names for the columns, checked for what they hold."""
    if not key:
        raise InputError("key must name at least one column")
    find = dataset.column
    time, topic = (None if name is None else find(name) for name in (time, topic))
    columns = Columns(find(source), tuple(map(find, key)), find(value), time, topic)
    others = (*columns.key, columns.time, columns.topic)
    for part, name in (("source", columns.source), ("value", columns.value)):
        if name in others or columns.source == columns.value:
            raise InputError(f"the column {name!r} is the {part}, so it cannot play another part too")
    for name in columns.names:
        kind = dataset.schema.field(name).type
        if pa.types.is_nested(kind):
            raise InputError(
                f"the column {name!r} is {kind}; a claim has a source, a key, and one number or label"
            )
        if name != columns.value and pa.types.is_float16(kind):
            raise InputError(f"the column {name!r} is float16, which cannot label claims; use a wider type")
    return columns


def check_values(dataset: Dataset, columns: Columns) -> None:
    """Refuse a value column that can be seen not to hold what `columns` says."""
    name, kind = columns.value, dataset.schema.field(columns.value).type
    if columns.labels:
        if pa.types.is_float16(kind):
            raise InputError(f"the column {name!r} is float16, which cannot hold labels; use a wider type")
    elif pa.types.is_temporal(kind):
        raise InputError(f"the value column {name!r} is {kind}, where a claim has one number; {ADVICE}")
    elif note := dataset.notes.get(name):
        raise InputError(f"the value column {name!r} holds text, not numbers: {note}; {ADVICE}")


class KeyList(NamedTuple):
    """Distinct keys, each with its topic and period, and the number of claims for each."""

    rows: pa.Table
    counts: np.ndarray


class Loose(NamedTuple):
    """Claims in no order, with numbers for their keys and sources."""

    keys: np.ndarray
    sources: np.ndarray
    values: np.ndarray

    @staticmethod
    def joined(parts: "list[Loose]") -> "Loose":
        return parts[0] if len(parts) == 1 else Loose(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Part:
    """`size` claims, whose numbers are rows of `source_rows` and of `keys`, and positions in any `labels`.

    `unnamed` counts the rows that had no source, key, time or topic; those that only lack a value are
    kept, as NaN.
    """

    source_rows: pa.Table
    keys: SpillRef[KeyList]
    claims: SpillRef[Loose]
    size: int
    unnamed: int
    labels: pa.Array | None


def scan(piece: Piece, columns: Columns, period: Period | None, depot: SpillStore) -> Part | int:
    """The claims of a piece, or if it has none, the number of its rows."""
    table = piece.read(columns.names)
    named = np.ones(len(table), bool)
    for name in columns.names:
        column = table[name]
        if name != columns.value and (column.null_count or pa.types.is_floating(column.type)):
            named &= ~pc.is_null(column, nan_is_null=True).to_numpy()
    if not named.any():
        return len(named)
    if columns.labels:
        values, labels = as_labels(table[columns.value], columns.missing)
    else:
        values, labels = as_numbers(table[columns.value], columns.value, piece), None
    if not named.all():
        table, values = table.filter(named), values[named]

    grouping = {}
    if columns.topic is not None:
        grouping["topic"] = table[columns.topic]
    if columns.time is not None:
        codes, times = number(table.select([columns.time]))
        grouping["period"] = period_starts(times.column(0).combine_chunks(), period, columns.time).take(codes)
    keys, key_rows = number(
        pa.table(grouping | {f"key {i}": table[name] for i, name in enumerate(columns.key)})
    )
    sources, source_rows = number(pa.table({"source": table[columns.source]}))
    # Copies, so that Arrow's buffers can go. Sources beyond 16 bits are refused before they are used.
    claims = depot.put(Loose(keys.copy(), sources.astype(np.uint16), values.copy()))
    key_list = depot.put(KeyList(key_rows, np.bincount(keys)))
    return Part(source_rows, key_list, claims, len(values), len(named) - len(values), labels)
