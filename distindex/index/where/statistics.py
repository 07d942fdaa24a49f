"""Each column's least and greatest value in a shard, and the shards that a filter skips or takes whole."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import CorruptError, InputError
from distindex.index.where.domains import Floats, domain_of
from distindex.index.where.filter import ArrowTest, Filter, Junction, Part, Test
from distindex.index.where.rows import passing_in_arrow

_LONGEST_TEXT = 200


def _storage_type(kind: pa.DataType) -> pa.DataType | None:
    """The type as which JSON holds a column's values exactly, if there is one."""
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return pa.int64() if kind.bit_width == 64 else pa.int32()
    plain = (pa.bool_(), pa.float32(), pa.float64(), pa.string(), pa.large_string())
    return kind if pa.types.is_integer(kind) or kind in plain else None


def column_statistics(rows: pa.Table) -> dict[str, list[Any]]:
    """The least and greatest value of each column that has no null or NaN."""
    import pyarrow.compute as pc

    found = {}
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        kind = _storage_type(column.type)
        if kind is None or not len(column) or pc.any(pc.is_null(column, nan_is_null=True)).as_py():
            continue
        ends = list(pc.min_max(column.cast(kind)).as_py().values())
        if all(len(end) <= _LONGEST_TEXT if isinstance(end, str) else math.isfinite(end) for end in ends):
            found[name] = ends
    return found


class Verdict(NamedTuple):
    """For each shard, whether some row may pass, and whether every row is known to."""

    possible: np.ndarray
    certain: np.ndarray


class _Ends(NamedTuple):
    """One column's least and greatest keys, in the shards that state them."""

    shards: np.ndarray
    least: np.ndarray
    most: np.ndarray


class Statistics:
    """What `column_statistics` gave for each shard. A column that a shard leaves out may hold anything."""

    def __init__(self, shards: Sequence[Mapping[str, Sequence[Any]]], schema: pa.Schema):
        self._shards = shards
        self._schema = schema
        self._ends: dict[str, _Ends] = {}

    def values(self, column: str) -> set[Any]:
        """Some keys that the column is known to hold."""
        ends = self._ends_of(column)
        return {*ends.least.tolist(), *ends.most.tolist()}

    def verdict(self, where: Filter) -> Verdict:
        return self._verdict(where.root)

    def _verdict(self, part: Part) -> Verdict:
        if isinstance(part, Junction):
            join = np.logical_and if part.every else np.logical_or
            verdicts = [self._verdict(one) for one in part.parts]
            return Verdict(
                possible=join.reduce([one.possible for one in verdicts]),
                certain=join.reduce([one.certain for one in verdicts]),
            )
        shards, kept = self._settled(part) if isinstance(part, Test) else self._settled_by_arrow(part)
        possible = np.ones(len(self._shards), np.bool_)
        certain = np.zeros(len(self._shards), np.bool_)
        possible[shards] = kept
        certain[shards] = kept
        return Verdict(possible, certain)

    def _settled(self, test: Test) -> tuple[np.ndarray, np.ndarray]:
        """The shards whose rows share one fate, as no edge lies between their ends, and that fate."""
        ends = self._ends_of(test.column)
        cells = test.cells(ends.least)
        alike = cells == test.cells(ends.most)
        return ends.shards[alike], test.keeps_cell(cells[alike])

    def _settled_by_arrow(self, test: ArrowTest) -> tuple[np.ndarray, np.ndarray]:
        """The shards with one value in each of the test's columns, and what Arrow makes of those values."""
        unsettled = np.empty(0, np.int64), np.empty(0, np.bool_)
        domains = {name: domain_of(self._schema.field(name)) for name in test.columns}
        # Equal ends do not make floats the same: -0.0 equals 0.0.
        if not domains or any(isinstance(domain, Floats) for domain in domains.values()):
            return unsettled
        shards = np.arange(len(self._shards))
        for ends in map(self._ends_of, domains):
            shards = np.intersect1d(shards, ends.shards[ends.least == ends.most])
        values = {}
        for name, domain in domains.items():
            ends = self._ends_of(name)
            values[name] = domain.array(ends.least[np.isin(ends.shards, shards)].tolist())
        try:
            return shards, passing_in_arrow(pa.table(values), test.expression)
        except InputError:  # perhaps on a shard that the rest of the filter skips
            return unsettled

    def _ends_of(self, column: str) -> _Ends:
        if column not in self._ends:
            dtype = domain_of(self._schema.field(column)).dtype
            shards = [number for number, stated in enumerate(self._shards) if column in stated]
            pairs = [self._shards[number][column] for number in shards]
            try:
                if any(isinstance(end, str) != (dtype.kind == "O") for pair in pairs for end in pair):
                    raise TypeError("text and numbers are mixed up")
                least, most = np.array(pairs, dtype).reshape(-1, 2).T
            except (TypeError, ValueError, OverflowError):
                raise CorruptError(
                    f"the stated bounds of the column {column!r} do not fit its type"
                ) from None
            self._ends[column] = _Ends(np.array(shards, np.int64), least, most)
        return self._ends[column]
