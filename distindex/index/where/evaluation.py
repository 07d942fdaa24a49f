"""Apply a `Filter` to rows, to windows, and to the minimum and maximum of each column in each shard.

Those statistics show which shards can be skipped, and in which every row passes.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import nulls, numbers, storage, to_arrow
from distindex.errors import CorruptError, InputError
from distindex.index.where.domains import Domain, FloatDomain, TextDomain, domain_of
from distindex.index.where.filter import ArrowTest, ColumnTest, Filter, Junction, Predicate, is_about_windows
from distindex.locks import cached_property, lazy_import

#: Up to this many edges cost less to compare one by one than to search.
_FEW_EDGES = 8
#: Up to this many tests of a text column cost less than ranking its values.
_FEW_TESTS = 8
#: A column whose least or greatest text is longer than this has no statistics.
_LONGEST_TEXT = 200


def passing(rows: pa.Table, where: Filter) -> np.ndarray:
    """Return a mask of the rows that a filter keeps."""
    return _TableEvaluator(rows).kept(where.root)


def passing_windows(rows: pa.Table, owners: np.ndarray, windows: pa.Table, where: Filter) -> np.ndarray:
    """Return a mask of the windows that a filter keeps.

    Window i belongs to the series in row ``owners[i]`` of `rows`, and has row i of `windows`. Tests of a
    series' columns are evaluated once for the series, and not for each of its windows.
    """
    of_series = _TableEvaluator(rows)
    of_windows = _TableEvaluator(windows)

    def kept(part: Predicate) -> np.ndarray:
        if not is_about_windows(part):
            return of_series.kept(part)[owners]
        if isinstance(part, Junction):
            plain = [one for one in part.parts if not is_about_windows(one)]
            first = _combine(part.every, map(of_series.kept, plain), len(rows))[owners]
            rest = _combine(part.every, map(kept, filter(is_about_windows, part.parts)), len(owners))
            return first & rest if part.every else first | rest
        if isinstance(part, ColumnTest):
            return of_windows.kept(part)
        table = windows
        for name in part.columns.intersection(rows.column_names):
            table = table.append_column(name, rows[name].take(to_arrow(owners)))
        return passing_in_arrow(table, part.expression)

    return kept(where.root)


def passing_in_arrow(rows: pa.Table, expression: Any) -> np.ndarray:
    """Return a mask of the rows for which Arrow evaluates an expression to true."""
    ds = lazy_import("pyarrow.dataset")
    try:
        kept = ds.dataset(rows).to_table(columns={"kept": expression}, use_threads=False)["kept"]
    except (pa.ArrowException, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"the filter {expression!s:.200} does not fit its columns: {reason:.300}") from None
    if kept.type != pa.bool_():
        raise InputError(f"the filter {expression!s:.200} gives {kept.type}, not true or false")
    return _is_true(kept.combine_chunks())


def _is_true(truths: pa.Array) -> np.ndarray:
    return (storage(truths.cast(pa.uint8()), np.dtype(np.uint8)) == 1) & ~nulls(truths)


def _combine(every: bool, masks: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Return the ``and`` of the masks if `every`, else their ``or``, stopping once the result is certain."""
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


class _TableEvaluator:
    """Evaluates predicates on a table, preparing each column once for all the tests of it."""

    def __init__(self, table: pa.Table):
        self._table = table
        self._columns: dict[str, _ColumnEvaluator] = {}

    def kept(self, part: Predicate) -> np.ndarray:
        if isinstance(part, Junction):
            return _combine(part.every, map(self.kept, part.parts), len(self._table))
        if isinstance(part, ArrowTest):
            return passing_in_arrow(self._table, part.expression)
        if part.column not in self._columns:
            domain = domain_of(self._table.field(part.column))
            self._columns[part.column] = _ColumnEvaluator(self._table[part.column].combine_chunks(), domain)
        return self._columns[part.column].kept(part)


class _ColumnEvaluator:
    """Evaluates tests on one column, and keeps its keys or ranks between them."""

    def __init__(self, values: pa.Array, domain: Domain):
        self._values = values
        self._domain = domain
        self._nulls = np.flatnonzero(nulls(values)) if values.null_count else None
        self._tests = 0

    def kept(self, test: ColumnTest) -> np.ndarray:
        self._tests += 1
        if not len(test.edges) or self._values.null_count == len(self._values):
            kept = np.full(len(self._values), test.below)
        elif self._domain.dtype.kind != "O":
            kept = _test_numbers(self._numbers, test)
        else:
            kept = self._test_objects(test)
        if isinstance(self._domain, FloatDomain):
            kept[np.isnan(self._numbers)] = test.keeps_nan
        if self._nulls is not None:
            kept[self._nulls] = test.keeps_null
        return kept

    @cached_property
    def _numbers(self) -> np.ndarray:
        return self._domain.keys(self._values)

    def _test_objects(self, test: ColumnTest) -> np.ndarray:
        """Test text, bytes or decimals: by Arrow's kernels if that is cheap, else by rank."""
        pc = lazy_import("pyarrow.compute")
        if isinstance(self._domain, TextDomain) and self._tests <= _FEW_TESTS:
            edges = test.edges.tolist()
            if [text + "\0" for text in edges[::2]] == edges[1::2]:  # each interval is one text
                return _is_true(pc.is_in(self._values, self._domain.array(edges[::2]))) != test.below
            if len(edges) <= _FEW_EDGES:
                passed = [
                    _is_true(pc.greater_equal(self._values, edge)) for edge in self._domain.array(edges)
                ]
                return np.logical_xor.reduce(passed) != test.below
        distinct, ranks = self._ranked
        return _test_numbers(ranks, test._replace(edges=distinct.searchsorted(test.edges).astype(np.int32)))

    @cached_property
    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted distinct keys, and each row's rank among them."""
        encoded = self._values.dictionary_encode(null_encoding="encode")
        keys = self._domain.keys(encoded.dictionary).tolist()
        order = sorted(range(len(keys)), key=keys.__getitem__)
        ranks = np.argsort(order).astype(np.int32)
        return np.array(keys, object)[order], ranks[numbers(encoded.indices)]


def _test_numbers(keys: np.ndarray, test: ColumnTest) -> np.ndarray:
    if len(test.edges) > _FEW_EDGES:
        return test.keeps_after(test.edges_passed(keys))
    kept = keys < test.edges[0] if test.below else keys >= test.edges[0]
    for edge in test.edges[1:]:
        kept ^= keys >= edge
    return kept


def column_statistics(rows: pa.Table) -> dict[str, list[Any]]:
    """Return the least and greatest value of each column that has no null or NaN."""
    pc = lazy_import("pyarrow.compute")
    found = {}
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        kind = _storage_type(column.type)
        if kind is None or not len(column) or pc.any(pc.is_null(column, nan_is_null=True)).as_py():
            continue
        ends = list(pc.min_max(column.cast(kind)).as_py().values())
        if all(len(end) <= _LONGEST_TEXT if isinstance(end, str) else math.isfinite(end) for end in ends):
            found[name] = ends
    return found


def _storage_type(kind: pa.DataType) -> pa.DataType | None:
    """Return the type as which JSON holds a column's values exactly, if there is one."""
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return pa.int64() if kind.bit_width == 64 else pa.int32()
    plain = (pa.bool_(), pa.float32(), pa.float64(), pa.string(), pa.large_string())
    return kind if pa.types.is_integer(kind) or kind in plain else None


class Verdict(NamedTuple):
    """For each shard, whether some row may pass, and whether every row is known to."""

    possible: np.ndarray
    certain: np.ndarray


class _MinMax(NamedTuple):
    """One column's least and greatest keys, in the shards that have statistics for it."""

    shards: np.ndarray
    least: np.ndarray
    most: np.ndarray


class ShardStatistics:
    """The `column_statistics` of every shard. A column that a shard leaves out may hold anything."""

    def __init__(self, shards: Sequence[Mapping[str, Sequence[Any]]], schema: pa.Schema):
        self._shards = shards
        self._schema = schema
        self._ends: dict[str, _MinMax] = {}

    def values(self, column: str) -> set[Any]:
        """Return some keys that the column is known to hold: each shard's least and greatest."""
        ends = self._min_max(column)
        return {*ends.least.tolist(), *ends.most.tolist()}

    def verdict(self, where: Filter) -> Verdict:
        """Return which shards a filter may match, and which it matches entirely."""
        return self._verdict(where.root)

    def _verdict(self, part: Predicate) -> Verdict:
        if isinstance(part, Junction):
            join = np.logical_and if part.every else np.logical_or
            verdicts = [self._verdict(one) for one in part.parts]
            return Verdict(
                possible=join.reduce([one.possible for one in verdicts]),
                certain=join.reduce([one.certain for one in verdicts]),
            )
        shards, kept = self._decided(part) if isinstance(part, ColumnTest) else self._decided_by_arrow(part)
        possible = np.ones(len(self._shards), np.bool_)
        certain = np.zeros(len(self._shards), np.bool_)
        possible[shards] = kept
        certain[shards] = kept
        return Verdict(possible, certain)

    def _decided(self, test: ColumnTest) -> tuple[np.ndarray, np.ndarray]:
        """Return the shards whose range has no edge of the test inside, and whether each passes."""
        ends = self._min_max(test.column)
        passed = test.edges_passed(ends.least)
        alike = passed == test.edges_passed(ends.most)
        return ends.shards[alike], test.keeps_after(passed[alike])

    def _decided_by_arrow(self, test: ArrowTest) -> tuple[np.ndarray, np.ndarray]:
        """Return the shards where the test's columns are constant, and whether each passes."""
        undecided = np.empty(0, np.int64), np.empty(0, np.bool_)
        domains = {name: domain_of(self._schema.field(name)) for name in test.columns}
        # Equal ends do not make floats the same: -0.0 equals 0.0.
        if not domains or any(isinstance(domain, FloatDomain) for domain in domains.values()):
            return undecided
        shards = np.arange(len(self._shards))
        for ends in map(self._min_max, domains):
            shards = np.intersect1d(shards, ends.shards[ends.least == ends.most])
        values = {}
        for name, domain in domains.items():
            ends = self._min_max(name)
            values[name] = domain.array(ends.least[np.isin(ends.shards, shards)].tolist())
        try:
            return shards, passing_in_arrow(pa.table(values), test.expression)
        except InputError:  # perhaps on a shard that the rest of the filter skips
            return undecided

    def _min_max(self, column: str) -> _MinMax:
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
            self._ends[column] = _MinMax(np.array(shards, np.int64), least, most)
        return self._ends[column]
