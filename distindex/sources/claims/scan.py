"""One task: a piece of the user's table as numbered claims."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.engine import Depot, Kept
from distindex.errors import InputError
from distindex.sources.claims.numbering import number
from distindex.sources.claims.periods import Period, period_starts
from distindex.tables import Dataset, Piece
from distindex.tables.names import place


@dataclass(frozen=True)
class Columns:
    """Which column plays which part."""

    source: str
    key: tuple[str, ...]
    value: str
    time: str | None
    topic: str | None

    @property
    def names(self) -> list[str]:
        """The columns to read, each once."""
        named = (self.source, *self.key, self.value, self.time, self.topic)
        return list(dict.fromkeys(name for name in named if name is not None))

    @property
    def grouping(self) -> list[str]:
        """The labels, of ``topic`` and ``period``, that tell one matrix from another."""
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
        if pa.types.is_nested(kind) or (name == columns.value and pa.types.is_temporal(kind)):
            raise InputError(
                f"the column {name!r} is {kind}; a claim is one row with a source, a key and one number"
            )
        if name != columns.value and pa.types.is_float16(kind):
            raise InputError(f"the column {name!r} is float16, which cannot label claims; use a wider type")
    if note := dataset.notes.get(columns.value):
        raise InputError(f"the value column {columns.value!r} holds text, not numbers: {note}")
    return columns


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
    """`size` claims, whose numbers are rows of `source_rows` and of `keys`.

    `unnamed` counts the rows that had no source, key, time or topic; those that only lack a value are
    kept, as NaN.
    """

    source_rows: pa.Table
    keys: Kept[KeyList]
    claims: Kept[Loose]
    size: int
    unnamed: int


def _numbers(column: pa.ChunkedArray, name: str, piece: Piece) -> np.ndarray:
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # Arrow's direct cast is not correctly rounded
    try:
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
    except pa.ArrowException:
        good, bad = 0, len(column)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            column.slice(good, middle - good).cast(pa.float64(), safe=False)
            good = middle
        except pa.ArrowException:
            bad = middle
    raise InputError(
        f"the value column {name!r} holds text, not numbers: {str(column[good].as_py())[:60]!r} "
        f"in {place(piece.file.path, piece.start + good)}"
    )


def scan(piece: Piece, columns: Columns, period: Period | None, depot: Depot) -> Part | int:
    """The claims of a piece, or if it has none, the number of its rows."""
    table = piece.read(columns.names)
    values = _numbers(table[columns.value], columns.value, piece)
    named = np.ones(len(values), bool)
    for name in columns.names:
        column = table[name]
        if name != columns.value and (column.null_count or pa.types.is_floating(column.type)):
            named &= ~pc.is_null(column, nan_is_null=True).to_numpy()
    if not named.any():
        return len(named)
    if not named.all():
        table, values = table.filter(named), values[named]

    labels = {}
    if columns.topic is not None:
        labels["topic"] = table[columns.topic]
    if columns.time is not None:
        codes, times = number(table.select([columns.time]))
        labels["period"] = period_starts(times.column(0).combine_chunks(), period, columns.time).take(codes)
    keys, key_rows = number(
        pa.table(labels | {f"key {i}": table[name] for i, name in enumerate(columns.key)})
    )
    sources, source_rows = number(pa.table({"source": table[columns.source]}))
    # Copies, so that Arrow's buffers can go. Sources beyond 16 bits are refused before they are used.
    claims = depot.put(Loose(keys.copy(), sources.astype(np.uint16), values.copy()))
    key_list = depot.put(KeyList(key_rows, np.bincount(keys)))
    return Part(source_rows, key_list, claims, len(values), len(named) - len(values))
