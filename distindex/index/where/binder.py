"""MERGED: rewrite as one docstring.

`where` in any of its forms, as a `Filter` that has been checked against an index's columns.

What one comparison keeps of its column.
"""

from __future__ import annotations

import json
import logging
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import LimitError
from distindex.index.where.columns import FilterColumn, FilterColumns, Warn
from distindex.index.where.domains import (
    Domain,
    Floats,
    Integers,
    MismatchError,
    Texts,
    as_number,
    from_arrow,
)
from distindex.index.where.evaluation import passing_in_arrow
from distindex.index.where.expressions import (
    MAX_ARROW_STEPS,
    ArrowPart,
    Serialized,
    Step,
    described,
    from_expression,
    is_expression,
    serialized,
    to_expression,
    too_many_steps,
)
from distindex.index.where.filter import (
    NOTHING,
    ArrowTest,
    ColumnTest,
    Filter,
    Intervals,
    Junction,
    Predicate,
    from_edge,
    intersection,
    points,
    union,
)
from distindex.index.where.parser import (
    Combination,
    Comparison,
    Word,
    check_count,
    check_depth,
    from_lists,
    parse,
)
from distindex.store.checksums import hex_checksum
from distindex.tables.names import listed

log = logging.getLogger(__name__)

#: Each is a pass over the rows. Comparisons of one column, joined by one word, count as one.
MAX_TESTS = 2_000
_MOST_WARNINGS = 3


def is_no_filter(where: Any) -> bool:
    return where is None or (isinstance(where, list | tuple) and not where)


def bind_filter(where: Any, columns: FilterColumns) -> Filter:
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
    column: FilterColumn
    kept: _ValueSet


class _OfArrow(NamedTuple):
    steps: list[Step]
    columns: frozenset[str]


class _Joined(NamedTuple):
    every: bool
    drafts: list[Any]


_Draft = _OfColumn | _OfArrow | _Joined


class _Checker:
    """Drafts a filter, in which the comparisons of a column are merged, and then finishes it."""

    def __init__(self, columns: FilterColumns):
        self.warnings: dict[str, None] = {}
        self._columns = columns
        self._found: dict[str, FilterColumn] = {}
        self._comparisons = 0
        self._arrow_steps = 0
        self._tests = 0

    def _warn(self, message: str) -> None:
        self.warnings[message] = None

    def _column(self, name: str) -> FilterColumn:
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

    def finished(self, draft: _Draft) -> tuple[Predicate, str]:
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
        test = ColumnTest(column.stored, keys.below, np.array(keys.edges, column.domain.dtype), null, nan)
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
    kept = _ValueSet(
        keys=join_keys([draft.kept.keys for draft in drafts]),
        null=join_truths(draft.kept.null for draft in drafts),
        nan=join_truths(draft.kept.nan for draft in drafts),
    )
    return _OfColumn(drafts[0].column, kept)


def _digest(description: list[Any]) -> str:
    return hex_checksum(json.dumps(description, default=bytes.hex).encode())


_OPPOSITES = {"!=": "=", "not in": "in", "is not null": "is null"}


class _ValueSet(NamedTuple):
    """The keys that pass, and whether null and NaN do."""

    keys: Intervals
    null: bool
    nan: bool


def kept_by(column: FilterColumn, operator: str, value: Any, negated: bool, warn: Warn) -> _ValueSet:
    """The values for which a comparison is true or, if `negated`, false. For a null it may be neither."""
    if operator in _OPPOSITES:
        operator = _OPPOSITES[operator]
        negated = not negated
    named: list[Any] = []
    incomparable: list[str] = []
    if operator == "is null":
        true = _ValueSet(NOTHING, null=True, nan=False)
    elif operator in ("=", "in"):
        values = [from_arrow(one) for one in (value if operator == "in" else [value])]
        named, has_nan = _named(column, values, operator, warn)
        true = _ValueSet(points(named, column.domain.successor), null=False, nan=has_nan)
    else:
        keys, incomparable = _ordered(column, operator, from_arrow(value), warn)
        true = _ValueSet(keys, null=False, nan=False)

    kept = true
    if negated:
        # A null is in no list, so `not in` keeps it, as Arrow does. No other comparison with it is false.
        kept = _ValueSet(true.keys.complement(), null=operator == "in", nan=not true.nan)
    if not isinstance(column.domain, Floats):
        kept = kept._replace(nan=False)
    if column.folders is None:
        return kept

    # A spelling of null passes when null does, unless the filter asks for that very word.
    nulls = sorted(column.folders.nulls.difference(named))
    keys = column.folders.settled(kept.keys, incomparable, passes=False)
    with_nulls = column.folders.settled(keys, nulls, passes=kept.null)
    if column.folders.are_words and with_nulls is not keys:
        name = column.domain.field.name
        warn(
            f"the filter takes {listed(nulls)} in the partition column {name!r} for null; "
            f"\"{name} = '{nulls[0]}'\" matches the word itself"
        )
    return kept._replace(keys=with_nulls)


def _is_nan(value: Any, domain: Domain) -> bool:
    if not isinstance(domain, Floats | Integers):
        return False
    number = as_number(value)
    return number != number


def _named(column: FilterColumn, values: list[Any], operator: str, warn: Warn) -> tuple[list[Any], bool]:
    """The keys that equal one of these values, and whether NaN is asked for."""
    domain = column.domain
    keys = []
    has_nan = False
    holds_nan = isinstance(domain, Floats)
    for value in values:
        if column.folders is not None:
            keys += column.folders.equals(value, warn)
        elif holds_nan and _is_nan(value, domain):
            has_nan = True
        else:
            keys += domain.equals(value)
    if has_nan and operator == "=":
        _warn_of_nan(domain, warn)
    is_word = isinstance(domain, Texts) and operator == "=" and isinstance(values[0], Word)
    if is_word and column.folders is None and values[0].lower() == "null":
        warn(f"{values[0]} in this filter is a word; ask for a missing {domain.field.name!r} with 'is null'")
    return keys, has_nan and operator == "in"


def _ordered(column: FilterColumn, operator: str, value: Any, warn: Warn) -> tuple[Intervals, list[str]]:
    """The keys that pass ``<``, ``<=``, ``>`` or ``>=``, and any that cannot be compared."""
    domain = column.domain
    strictly = operator in (">", "<=")
    incomparable: list[str] = []
    if column.folders is not None:
        upward, incomparable = column.folders.upward(value, strictly, warn)
    elif _is_nan(value, domain):
        domain.ceiling(value)  # which refuses it for a column of times
        _warn_of_nan(domain, warn)
        return NOTHING, []
    else:
        key, equal = domain.ceiling(value)
        upward = from_edge(domain.successor(key) if strictly and equal else key)
        if isinstance(domain, Texts) and isinstance(value, Word) and as_number(value) is not None:
            warn(
                f"the column {domain.field.name!r} holds text, so it is compared with {value} as text, "
                "in which 10 comes before 9; put the value in quotes if that is meant"
            )
    return upward if operator in (">", ">=") else upward.complement(), incomparable


def _warn_of_nan(domain: Domain, warn: Warn) -> None:
    warn(f'nothing is equal to NaN, under it or over it; find it with "{domain.field.name} in (nan)"')


def difference_in_arrow(domain: Domain, comparison: Comparison) -> str | None:
    """How Arrow reads an expression's comparison otherwise than `kept_by` would, if it does."""
    kind = domain.field.type
    is_list = comparison.operator == "in"
    literals = comparison.value if is_list else [comparison.value]
    if isinstance(domain, Floats):
        for number in map(as_number, map(from_arrow, literals)):
            if number is None or number != number:
                continue
            if is_list and number == 0:
                return "tells 0.0 from -0.0 in isin"
            if not is_list and domain.equals(number) != [number]:
                return f"does not round {number} to {kind}"
    zone = getattr(kind, "tz", None) or "UTC"
    if zone != "UTC" and any(isinstance(one, pa.Date32Scalar | pa.Date64Scalar) for one in literals):
        return f"takes a date for midnight in UTC, not in {zone}"
    return None
