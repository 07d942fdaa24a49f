"""MERGED: rewrite as one docstring.

Which series, or windows, a filter keeps.

Each column's least and greatest value in a shard, and the shards that a filter skips or takes whole.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import nulls, numbers, storage, to_arrow
from distindex.errors import CorruptError, InputError
from distindex.index.where.domains import Domain, Floats, Texts, domain_of
from distindex.index.where.filter import ArrowTest, ColumnTest, Filter, Junction, Predicate, is_about_windows
from distindex.locks import cached_property

#: Up to this many edges cost less to compare one by one than to search.
_FEW_EDGES = 8
_FEW_TESTS = 8


def passing(rows: pa.Table, where: Filter) -> np.ndarray:
    """Which rows a filter keeps."""
    return _Rows(rows).kept(where.root)


def passing_windows(rows: pa.Table, owners: np.ndarray, windows: pa.Table, where: Filter) -> np.ndarray:
    """Which windows a filter keeps. Window i is of the series ``owners[i]``, and has row i of `windows`."""
    of_series = _Rows(rows)
    of_windows = _Rows(windows)

    def kept(part: Predicate) -> np.ndarray:
        if not is_about_windows(part):
            return of_series.kept(part)[owners]
        if isinstance(part, Junction):
            plain = [one for one in part.parts if not is_about_windows(one)]
            first = _joined(part.every, map(of_series.kept, plain), len(rows))[owners]
            rest = _joined(part.every, map(kept, filter(is_about_windows, part.parts)), len(owners))
            return first & rest if part.every else first | rest
        if isinstance(part, ColumnTest):
            return of_windows.kept(part)
        table = windows
        for name in part.columns.intersection(rows.column_names):
            table = table.append_column(name, rows[name].take(to_arrow(owners)))
        return passing_in_arrow(table, part.expression)

    return kept(where.root)


def passing_in_arrow(rows: pa.Table, expression: Any) -> np.ndarray:
    """The rows for which Arrow finds an expression true."""
    import pyarrow.dataset as ds

    try:
        kept = ds.dataset(rows).to_table(columns={"kept": expression}, use_threads=False)["kept"]
    except (pa.ArrowException, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"the filter {expression!s:.200} does not fit its columns: {reason:.300}") from None
    if kept.type != pa.bool_():
        raise InputError(f"the filter {expression!s:.200} gives {kept.type}, not true or false")
    return _true(kept.combine_chunks())


def _true(truths: pa.Array) -> np.ndarray:
    return (storage(truths.cast(pa.uint8()), np.dtype(np.uint8)) == 1) & ~nulls(truths)


def _joined(every: bool, masks: Iterable[np.ndarray], count: int) -> np.ndarray:
    kept = np.full(count, every)
    for mask in masks:
        if every:
            kept &= mask
        else:
            kept |= mask
        is_settled = not kept.any() if every else kept.all()
        if is_settled:
            break
    return kept


class _Rows:
    """A table whose columns are made ready once, for all the tests on them."""

    def __init__(self, table: pa.Table):
        self._table = table
        self._columns: dict[str, _Column] = {}

    def kept(self, part: Predicate) -> np.ndarray:
        if isinstance(part, Junction):
            return _joined(part.every, map(self.kept, part.parts), len(self._table))
        if isinstance(part, ArrowTest):
            return passing_in_arrow(self._table, part.expression)
        if part.column not in self._columns:
            domain = domain_of(self._table.field(part.column))
            self._columns[part.column] = _Column(self._table[part.column].combine_chunks(), domain)
        return self._columns[part.column].kept(part)


class _Column:
    def __init__(self, held: pa.Array, domain: Domain):
        self._held = held
        self._domain = domain
        self._nulls = np.flatnonzero(nulls(held)) if held.null_count else None
        self._tests = 0

    def kept(self, test: ColumnTest) -> np.ndarray:
        self._tests += 1
        if not len(test.edges) or self._held.null_count == len(self._held):
            kept = np.full(len(self._held), test.below)
        elif self._domain.dtype.kind != "O":
            kept = _among_numbers(self._numbers, test)
        else:
            kept = self._among_objects(test)
        if isinstance(self._domain, Floats):
            kept[np.isnan(self._numbers)] = test.keeps_nan
        if self._nulls is not None:
            kept[self._nulls] = test.keeps_null
        return kept

    @cached_property
    def _numbers(self) -> np.ndarray:
        return self._domain.keys(self._held)

    def _among_objects(self, test: ColumnTest) -> np.ndarray:
        """Ranking a column of distinct texts is slow, and pays only if there are many tests of it."""
        import pyarrow.compute as pc

        if isinstance(self._domain, Texts) and self._tests <= _FEW_TESTS:
            edges = test.edges.tolist()
            if [text + "\0" for text in edges[::2]] == edges[1::2]:  # each interval is one text
                return _true(pc.is_in(self._held, self._domain.array(edges[::2]))) != test.below
            if len(edges) <= _FEW_EDGES:
                passed = [_true(pc.greater_equal(self._held, edge)) for edge in self._domain.array(edges)]
                return np.logical_xor.reduce(passed) != test.below
        distinct, ranks = self._ranked
        return _among_numbers(ranks, test._replace(edges=distinct.searchsorted(test.edges).astype(np.int32)))

    @cached_property
    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct keys in order, and each row's place among them."""
        encoded = self._held.dictionary_encode(null_encoding="encode")
        keys = self._domain.keys(encoded.dictionary).tolist()
        order = sorted(range(len(keys)), key=keys.__getitem__)
        ranks = np.argsort(order).astype(np.int32)
        return np.array(keys, object)[order], ranks[numbers(encoded.indices)]


def _among_numbers(keys: np.ndarray, test: ColumnTest) -> np.ndarray:
    if len(test.edges) > _FEW_EDGES:
        return test.keeps_cell(test.cells(keys))
    kept = keys < test.edges[0] if test.below else keys >= test.edges[0]
    for edge in test.edges[1:]:
        kept ^= keys >= edge
    return kept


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


class ShardStatistics:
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

    def _verdict(self, part: Predicate) -> Verdict:
        if isinstance(part, Junction):
            join = np.logical_and if part.every else np.logical_or
            verdicts = [self._verdict(one) for one in part.parts]
            return Verdict(
                possible=join.reduce([one.possible for one in verdicts]),
                certain=join.reduce([one.certain for one in verdicts]),
            )
        shards, kept = self._settled(part) if isinstance(part, ColumnTest) else self._settled_by_arrow(part)
        possible = np.ones(len(self._shards), np.bool_)
        certain = np.zeros(len(self._shards), np.bool_)
        possible[shards] = kept
        certain[shards] = kept
        return Verdict(possible, certain)

    def _settled(self, test: ColumnTest) -> tuple[np.ndarray, np.ndarray]:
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
