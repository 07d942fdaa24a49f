"""From the schema that a file stores to the columns that it stands for, a pandas index among them."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import to_arrow
from distindex.tables.meanings import meaning_of
from distindex.tables.names import INDEX, PANDAS_INDEX, align, fold
from distindex.tables.schemas import plain_type


@dataclass(frozen=True)
class RangeIndex:
    """A pandas index of evenly spaced integers, which is stored as metadata and not as a column."""

    name: str
    labels: range

    def column(self, start: int, count: int) -> pa.Array:
        part = self.labels[start : start + count]
        return to_arrow(np.arange(part.start, part.stop, part.step, dtype=np.int64))


def _levels(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
    except (LookupError, TypeError, ValueError):
        return []


def range_index(schema: pa.Schema, rows: int) -> RangeIndex | None:
    """Return a table's range index, unless rows were added or removed since pandas described it."""
    for level in _levels(schema):
        try:
            labels = range(level["start"], level["stop"], level["step"])
            name = PANDAS_INDEX if level["name"] is None else str(level["name"])
            if len(labels) == rows and fold(name) not in map(fold, schema.names):
                return RangeIndex(name, labels)
        except (LookupError, TypeError, ValueError, OverflowError):
            continue
    return None


def index_levels(schema: pa.Schema) -> list[str]:
    """Return the names of the columns that were a pandas index, from the outermost."""
    levels = (level.get("name") if isinstance(level, dict) else level for level in _levels(schema))
    return [str(level) for level in levels if level is not None]


def plain_schema(
    schema: pa.Schema, rows: int, path: str, like: pa.Schema | None = None, wanted: Collection[str] = ()
) -> pa.Schema:
    """Give each column the type that it means, unless `like` holds it as stored.

    A range index becomes a column, unless it only counts the rows and is not `wanted`.
    """
    names = schema.names
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        raise InputError(f"{path} has more than one column called {name!r}")
    held = {} if like is None else dict(zip(like.names, like.types, strict=True))
    kinds = {}
    for field, known_as in zip(schema, align(names, list(held)), strict=True):
        meaning = meaning_of(field, held.get(known_as))
        kinds[field.name] = plain_type(field.type) if meaning is None else meaning.type
    index = range_index(schema, rows)
    if index is not None and like is None:
        counts_rows = index.name == PANDAS_INDEX and index.labels == range(rows)
        if not counts_rows or INDEX in map(fold, wanted):
            kinds[index.name] = pa.int64()
    if PANDAS_INDEX in kinds and INDEX not in kinds and not pa.types.is_integer(kinds[PANDAS_INDEX]):
        kinds = {INDEX if name == PANDAS_INDEX else name: kind for name, kind in kinds.items()}
    return pa.schema(kinds.items())
