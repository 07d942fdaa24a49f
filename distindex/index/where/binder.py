"""Bind a filter, in any of its forms, to an index's columns, and return a `Filter`.

Binding pushes negations down to the comparisons, turns each comparison into the set of its column's values
that pass, and merges the sets of one column. So thousands of terms on one column cost one pass over it. The
parts of an Arrow expression that are not plain comparisons are left for Arrow to evaluate.
"""

from __future__ import annotations

import json
import logging
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.index.where.columns import FilterColumn, FilterColumns, Warn
from distindex.index.where.domains import (
    Domain,
    FloatDomain,
    IntegerDomain,
    MismatchError,
    TextDomain,
    as_number,
    from_arrow,
)
from distindex.index.where.evaluation import passing_in_arrow
from distindex.index.where.expressions import (
    MAX_ARROW_STEPS,
    ArrowCondition,
    Serialized,
    Step,
    canonical_steps,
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
    at_least,
    intersection,
    points,
    union,
)
from distindex.index.where.parser import (
    BareWord,
    Combination,
    Comparison,
    check_count,
    check_depth,
    from_lists,
    parse,
)
from distindex.index.where.wildcards import like_pattern
from distindex.locks import lazy_import
from distindex.store.checksums import hex_checksum
from distindex.tables.names import listed

log = logging.getLogger(__name__)

#: The most tests in a filter, each of which is a pass over the rows.
#: Comparisons of one column, joined by one word, count as one.
MAX_TESTS = 2_000
_MAX_WARNINGS = 3
_DUALS = {"and": "or", "or": "and"}
_OPPOSITES = {"!=": "=", "not in": "in", "is not null": "is null"}


def is_no_filter(where: Any) -> bool:
    return where is None or (isinstance(where, list | tuple) and not where)


def bind_filter(where: Any, columns: FilterColumns) -> Filter:
    """Parse and bind a filter, and log a warning wherever it could be read in two ways."""
    if is_expression(where):
        where = serialized(where)
    condition: Comparison | Combination | ArrowCondition
    if isinstance(where, str):
        condition = parse(where)
    elif isinstance(where, Serialized):
        condition = from_expression(where)
    else:
        condition = from_lists(where)
    binder = _Binder(columns)
    root, digest = binder.compile(binder.bind(condition, negated=False, depth=0))
    for warning in list(binder.warnings)[:_MAX_WARNINGS]:
        log.warning("%s", warning)
    return Filter(digest, root)


class _ValueSet(NamedTuple):
    """The keys of a column that pass, and whether null and NaN do."""

    column: FilterColumn
    keys: Intervals
    null: bool
    nan: bool


class _ArrowTerm(NamedTuple):
    steps: list[Step]
    columns: frozenset[str]


#: A combination of terms is an ``and`` or an ``or``, never a ``not``.
_Term = _ValueSet | _ArrowTerm | Combination


class _Binder:
    """Binds one filter: `bind` turns its syntax tree into terms, and `compile` those into a predicate."""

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

    def bind(self, condition: Comparison | Combination | ArrowCondition, negated: bool, depth: int) -> _Term:
        check_depth(depth)
        if isinstance(condition, ArrowCondition):
            return self._bind_arrow(condition, negated)
        if isinstance(condition, Comparison):
            self._comparisons += 1
            check_count(self._comparisons)
            if condition.operator.endswith("like"):
                return self._bind_like(condition, negated != (condition.operator == "not like"))
            column = self._column(condition.column)
            return _value_set(column, condition.operator, condition.value, negated, self._warn)
        if condition.operator == "not":
            return self.bind(condition.parts[0], not negated, depth + 1)
        terms = [self.bind(part, negated, depth + 1) for part in condition.parts]
        return _merged(_DUALS[condition.operator] if negated else condition.operator, terms)

    def _bind_like(self, comparison: Comparison, negated: bool) -> _Term:
        """Bind a pattern as the range of texts that begin as it does, and leave the rest of it to Arrow."""
        column = self._column(comparison.column)
        field = column.domain.field
        text = from_arrow(comparison.value)
        if not isinstance(column.domain, TextDomain):
            raise InputError(f"like matches text, and the column {field.name!r} is of type {field.type}")
        if not isinstance(text, str):
            raise InputError(f"{field.name!r} like needs a pattern such as 'pump-%', not {text!r:.60}")
        bounds, regex = like_pattern(text)
        terms: list[_Term] = [_ValueSet(column, bounds.complement() if negated else bounds, False, False)]
        if regex is not None:
            pc = lazy_import("pyarrow.compute")
            matching = pc.match_substring_regex(pc.field(comparison.column), regex)
            terms.append(self.bind(from_expression(serialized(matching)), negated, 0))
        term = _merged("or" if negated else "and", terms)
        if column.partition is None or not column.partition.nulls:
            return term
        return _merged("and", [term, _value_set(column, "is not null", None, False, self._warn)])

    def _bind_arrow(self, part: ArrowCondition, negated: bool) -> _Term:
        """Bind a subexpression as a comparison of ours if that means the same, else leave it to Arrow."""
        if part.comparison is not None and self._means_the_same(part.comparison):
            try:
                return self.bind(part.comparison, negated, 0)
            except MismatchError:
                pass  # Arrow compares a few more kinds, and gives its own reason for the rest
        self._arrow_steps += len(part.steps)
        if self._arrow_steps > MAX_ARROW_STEPS:
            raise too_many_steps()
        steps, names = part.renamed(lambda name: self._column(name).stored)
        if negated:
            steps = [Step("call", "invert", None), *steps, Step("end", "invert", None)]
        return _ArrowTerm(steps, names)

    def _means_the_same(self, comparison: Comparison | Combination) -> bool:
        if isinstance(comparison, Combination):
            return all(map(self._means_the_same, comparison.parts))
        difference = _difference_in_arrow(self._column(comparison.column).domain, comparison)
        if difference:
            self._warn(
                f"an Arrow expression on the column {comparison.column!r} {difference}; "
                "give the filter as text or as a list if that is not meant"
            )
        return difference is None

    def compile(self, term: _Term) -> tuple[Predicate, str]:
        """Return a term's predicate and its digest."""
        if isinstance(term, Combination):
            every = term.operator == "and"
            compiled = {digest: part for part, digest in map(self.compile, term.parts)}
            parts = tuple(compiled.values())
            columns = frozenset().union(*(part.columns for part in parts))
            return Junction(every, parts, columns), _digest([every, sorted(compiled)])
        self._tests += 1
        if self._tests > MAX_TESTS:
            raise LimitError(
                f"the filter needs more than {MAX_TESTS:,} separate tests; the comparisons of one column "
                "count as one where they are joined by one word, as in 'id = 1 or id = 2'"
            )
        if isinstance(term, _ArrowTerm):
            expression = to_expression(term.steps)
            passing_in_arrow(self._columns.empty_table, expression)
            return ArrowTest(expression, term.columns), _digest(canonical_steps(term.steps))
        column, keys, null, nan = term
        test = ColumnTest(column.stored, keys.below, np.array(keys.edges, column.domain.dtype), null, nan)
        return test, _digest([column.stored, keys.below, list(keys.edges), null, nan])


def _merged(operator: str, terms: list[_Term]) -> _Term:
    """Join terms by ``and`` or by ``or``, merging all that test the same column."""
    by_column: dict[str, list[_ValueSet]] = defaultdict(list)
    others: list[_Term] = []
    for term in terms:
        for part in term.parts if isinstance(term, Combination) and term.operator == operator else [term]:
            if isinstance(part, _ValueSet):
                by_column[part.column.stored].append(part)
            else:
                others.append(part)
    merged = [*(_merged_column(operator, same) for same in by_column.values()), *others]
    return merged[0] if len(merged) == 1 else Combination(operator, merged)


def _merged_column(operator: str, sets: list[_ValueSet]) -> _ValueSet:
    if len(sets) == 1:
        return sets[0]
    join_keys, join_truths = (intersection, all) if operator == "and" else (union, any)
    columns, keys, nulls, nans = zip(*sets, strict=True)
    return _ValueSet(columns[0], join_keys(keys), join_truths(nulls), join_truths(nans))


def _digest(description: list[Any]) -> str:
    return hex_checksum(json.dumps(description, default=bytes.hex).encode())


def _value_set(column: FilterColumn, operator: str, value: Any, negated: bool, warn: Warn) -> _ValueSet:
    """Return the values for which a comparison is true or, if `negated`, false. Null may be neither."""
    if operator in _OPPOSITES:
        operator = _OPPOSITES[operator]
        negated = not negated
    named: list[Any] = []
    incomparable: list[str] = []
    null = operator == "is null"
    nan = False
    if null:
        keys = NOTHING
    elif operator in ("=", "in"):
        values = [from_arrow(one) for one in (value if operator == "in" else [value])]
        named, nan = _equal_keys(column, values, operator, warn)
        keys = points(named, column.domain.successor)
    else:
        keys, incomparable = _ordered_keys(column, operator, from_arrow(value), warn)
    if negated:
        keys = keys.complement()
        # A null is in no list, so `not in` keeps it, as Arrow does. No other comparison with it is false.
        null = operator == "in"
        nan = not nan and isinstance(column.domain, FloatDomain)
    if column.partition is None:
        return _ValueSet(column, keys, null, nan)

    # A spelling of null passes when null does, unless the filter asks for that very word.
    nulls = sorted(column.partition.nulls.difference(named))
    keys = column.partition.with_spellings(keys, incomparable, passes=False)
    with_nulls = column.partition.with_spellings(keys, nulls, passes=null)
    if column.partition.are_words and with_nulls is not keys:
        name = column.domain.field.name
        warn(
            f"the filter takes {listed(nulls)} in the partition column {name!r} for null; "
            f"\"{name} = '{nulls[0]}'\" matches the word itself"
        )
    return _ValueSet(column, with_nulls, null, nan)


def _is_nan(value: Any, domain: Domain) -> bool:
    if not isinstance(domain, FloatDomain | IntegerDomain):
        return False
    number = as_number(value)
    return number != number


def _equal_keys(column: FilterColumn, values: list[Any], operator: str, warn: Warn) -> tuple[list[Any], bool]:
    """Return the keys that equal one of these values, and whether NaN is asked for."""
    domain = column.domain
    keys = []
    has_nan = False
    holds_nan = isinstance(domain, FloatDomain)
    for value in values:
        if column.partition is not None:
            keys += column.partition.equals(value, warn)
        elif holds_nan and _is_nan(value, domain):
            has_nan = True
        else:
            keys += domain.equals(value)
    if has_nan and operator == "=":
        _warn_of_nan(domain, warn)
    is_word = isinstance(domain, TextDomain) and operator == "=" and isinstance(values[0], BareWord)
    if is_word and column.partition is None and values[0].lower() == "null":
        warn(f"{values[0]} in this filter is a word; ask for a missing {domain.field.name!r} with 'is null'")
    return keys, has_nan and operator == "in"


def _ordered_keys(column: FilterColumn, operator: str, value: Any, warn: Warn) -> tuple[Intervals, list[str]]:
    """Return the keys that pass ``<``, ``<=``, ``>`` or ``>=``, and any that cannot be compared."""
    domain = column.domain
    strictly = operator in (">", "<=")
    incomparable: list[str] = []
    if column.partition is not None:
        upward, incomparable = column.partition.above(value, strictly, warn)
    elif _is_nan(value, domain):
        domain.ceiling(value)  # which refuses it for a column of times
        _warn_of_nan(domain, warn)
        return NOTHING, []
    else:
        key, equal = domain.ceiling(value)
        upward = at_least(domain.successor(key) if strictly and equal else key)
        if isinstance(domain, TextDomain) and isinstance(value, BareWord) and as_number(value) is not None:
            warn(
                f"the column {domain.field.name!r} holds text, so it is compared with {value} as text, "
                "in which 10 comes before 9; put the value in quotes if that is meant"
            )
    return upward if operator in (">", ">=") else upward.complement(), incomparable


def _warn_of_nan(domain: Domain, warn: Warn) -> None:
    warn(f'nothing is equal to NaN, under it or over it; find it with "{domain.field.name} in (nan)"')


def _difference_in_arrow(domain: Domain, comparison: Comparison) -> str | None:
    """Describe how Arrow's reading of a comparison differs from `_value_set`'s, if it does."""
    kind = domain.field.type
    is_list = comparison.operator == "in"
    literals = comparison.value if is_list else [comparison.value]
    if isinstance(domain, FloatDomain):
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
