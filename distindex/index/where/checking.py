"""`where` in any of its forms, as a `Filter` that has been checked against an index's columns."""

import json
import logging
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from distindex.errors import LimitError
from distindex.index.where.columns import Column, Columns
from distindex.index.where.comparisons import Kept, difference_in_arrow, kept_by
from distindex.index.where.conditions import Combination, Comparison, check_count, check_depth
from distindex.index.where.domains import MismatchError
from distindex.index.where.expressions import MAX_ARROW_STEPS, ArrowPart, from_expression, too_many_steps
from distindex.index.where.filter import ArrowTest, Filter, Junction, Part, Test
from distindex.index.where.intervals import intersection, union
from distindex.index.where.lists import from_lists
from distindex.index.where.parser import parse
from distindex.index.where.rows import passing_in_arrow
from distindex.index.where.steps import Serialized, Step, described, is_expression, serialized, to_expression
from distindex.store.checksums import hex_checksum

log = logging.getLogger(__name__)

#: Each is a pass over the rows. Comparisons of one column, joined by one word, count as one.
MAX_TESTS = 2_000
_MOST_WARNINGS = 3


def is_no_filter(where: Any) -> bool:
    return where is None or (isinstance(where, list | tuple) and not where)


def checked_filter(where: Any, columns: Columns) -> Filter:
    """Read a filter, and log where it took one of two plausible readings."""
    if is_expression(where):
        where = serialized(where)
    condition: Comparison | Combination | ArrowPart
    if isinstance(where, str):
        condition = parse(where)
    elif isinstance(where, Serialized):
        condition = from_expression(where)
    else:
        condition = from_lists(where)
    checker = _Checker(columns)
    root, digest = checker.finished(checker.draft(condition, negated=False, depth=0))
    for warning in list(checker.warnings)[:_MOST_WARNINGS]:
        log.warning("%s", warning)
    return Filter(digest, root)


class _OfColumn(NamedTuple):
    column: Column
    kept: Kept


class _OfArrow(NamedTuple):
    steps: list[Step]
    columns: frozenset[str]


class _Joined(NamedTuple):
    every: bool
    drafts: list[Any]


_Draft = _OfColumn | _OfArrow | _Joined


class _Checker:
    """Drafts a filter, in which the comparisons of a column are merged, and then finishes it."""

    def __init__(self, columns: Columns):
        self.warnings: dict[str, None] = {}
        self._columns = columns
        self._found: dict[str, Column] = {}
        self._comparisons = 0
        self._arrow_steps = 0
        self._tests = 0

    def _warn(self, message: str) -> None:
        self.warnings[message] = None

    def _column(self, name: str) -> Column:
        if name not in self._found:
            self._found[name] = self._columns.find(name, self._warn)
        return self._found[name]

    def draft(self, condition: Comparison | Combination | ArrowPart, negated: bool, depth: int) -> _Draft:
        check_depth(depth)
        if isinstance(condition, ArrowPart):
            return self._draft_from_arrow(condition, negated)
        if isinstance(condition, Comparison):
            self._comparisons += 1
            check_count(self._comparisons)
            column = self._column(condition.column)
            return _OfColumn(
                column, kept_by(column, condition.operator, condition.value, negated, self._warn)
            )
        if condition.operator == "not":
            return self.draft(condition.parts[0], not negated, depth + 1)
        drafts = [self.draft(part, negated, depth + 1) for part in condition.parts]
        return _merged((condition.operator == "and") != negated, drafts)

    def _draft_from_arrow(self, part: ArrowPart, negated: bool) -> _Draft:
        """An expression keeps Arrow's meaning. A comparison of ours that has the same takes its place."""
        if part.comparison is not None and self._means_the_same(part.comparison):
            try:
                return self.draft(part.comparison, negated, 0)
            except MismatchError:
                pass  # Arrow compares a few more kinds, and gives its own reason for the rest
        self._arrow_steps += len(part.steps)
        if self._arrow_steps > MAX_ARROW_STEPS:
            raise too_many_steps()
        steps, names = part.renamed(lambda name: self._column(name).stored)
        if negated:
            steps = [Step("call", "invert", None), *steps, Step("end", "invert", None)]
        return _OfArrow(steps, names)

    def _means_the_same(self, comparison: Comparison | Combination) -> bool:
        if isinstance(comparison, Combination):
            return all(map(self._means_the_same, comparison.parts))
        difference = difference_in_arrow(self._column(comparison.column).domain, comparison)
        if difference:
            self._warn(
                f"an Arrow expression on the column {comparison.column!r} {difference}; "
                "give the filter as text or as a list if that is not meant"
            )
        return difference is None

    def finished(self, draft: _Draft) -> tuple[Part, str]:
        """The part and its digest."""
        if isinstance(draft, _Joined):
            finished = {digest: part for part, digest in map(self.finished, draft.drafts)}
            parts = tuple(finished.values())
            columns = frozenset().union(*(part.columns for part in parts))
            return Junction(draft.every, parts, columns), _digest([draft.every, sorted(finished)])
        self._tests += 1
        if self._tests > MAX_TESTS:
            raise LimitError(
                f"the filter needs more than {MAX_TESTS:,} separate tests; the comparisons of one column "
                "count as one where they are joined by one word, as in 'id = 1 or id = 2'"
            )
        if isinstance(draft, _OfArrow):
            expression = to_expression(draft.steps)
            passing_in_arrow(self._columns.empty_table, expression)
            return ArrowTest(expression, draft.columns), _digest(described(draft.steps))
        column, (keys, null, nan) = draft
        test = Test(column.stored, keys.below, np.array(keys.edges, column.domain.dtype), null, nan)
        return test, _digest([column.stored, keys.below, list(keys.edges), null, nan])


def _merged(every: bool, drafts: list[_Draft]) -> _Draft:
    """Join drafts, with all that are about one column as one."""
    flat: list[_Draft] = []
    for draft in drafts:
        flat += draft.drafts if isinstance(draft, _Joined) and draft.every == every else [draft]
    by_column: dict[str, list[_OfColumn]] = defaultdict(list)
    for draft in flat:
        if isinstance(draft, _OfColumn):
            by_column[draft.column.stored].append(draft)
    merged: list[_Draft] = [_of_one_column(every, same) for same in by_column.values()]
    merged += [draft for draft in flat if not isinstance(draft, _OfColumn)]
    return merged[0] if len(merged) == 1 else _Joined(every, merged)


def _of_one_column(every: bool, drafts: list[_OfColumn]) -> _OfColumn:
    if len(drafts) == 1:
        return drafts[0]
    join_keys, join_truths = (intersection, all) if every else (union, any)
    kept = Kept(
        keys=join_keys([draft.kept.keys for draft in drafts]),
        null=join_truths(draft.kept.null for draft in drafts),
        nan=join_truths(draft.kept.nan for draft in drafts),
    )
    return _OfColumn(drafts[0].column, kept)


def _digest(description: list[Any]) -> str:
    return hex_checksum(json.dumps(description, default=bytes.hex).encode())
