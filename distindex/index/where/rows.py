"""Which series, or windows, a filter keeps."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.where.domains import Domain, Floats, Texts, domain_of
from distindex.index.where.filter import ArrowTest, Filter, Junction, Part, Test, is_about_windows
from distindex.locks import cached_property
from distindex.tables.buffers import nulls, numbers, storage, to_arrow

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

    def kept(part: Part) -> np.ndarray:
        if not is_about_windows(part):
            return of_series.kept(part)[owners]
        if isinstance(part, Junction):
            plain = [one for one in part.parts if not is_about_windows(one)]
            first = _joined(part.every, map(of_series.kept, plain), len(rows))[owners]
            rest = _joined(part.every, map(kept, filter(is_about_windows, part.parts)), len(owners))
            return first & rest if part.every else first | rest
        if isinstance(part, Test):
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

    def kept(self, part: Part) -> np.ndarray:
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

    def kept(self, test: Test) -> np.ndarray:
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

    def _among_objects(self, test: Test) -> np.ndarray:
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


def _among_numbers(keys: np.ndarray, test: Test) -> np.ndarray:
    if len(test.edges) > _FEW_EDGES:
        return test.keeps_cell(test.cells(keys))
    kept = keys < test.edges[0] if test.below else keys >= test.edges[0]
    for edge in test.edges[1:]:
        kept ^= keys >= edge
    return kept
