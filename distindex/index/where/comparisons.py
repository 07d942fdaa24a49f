"""What one comparison keeps of its column."""

from typing import Any, NamedTuple

import pyarrow as pa

from distindex.index.where.columns import Column
from distindex.index.where.conditions import Comparison, Word
from distindex.index.where.domains import Domain, Floats, Integers, Texts
from distindex.index.where.folders import Warn
from distindex.index.where.intervals import NOTHING, Intervals, from_edge, points
from distindex.index.where.values import as_number, from_arrow
from distindex.tables.names import listed

_OPPOSITES = {"!=": "=", "not in": "in", "is not null": "is null"}


class Kept(NamedTuple):
    """The keys that pass, and whether null and NaN do."""

    keys: Intervals
    null: bool
    nan: bool


def kept_by(column: Column, operator: str, value: Any, negated: bool, warn: Warn) -> Kept:
    """The values for which a comparison is true or, if `negated`, false. For a null it may be neither."""
    if operator in _OPPOSITES:
        operator = _OPPOSITES[operator]
        negated = not negated
    named: list[Any] = []
    incomparable: list[str] = []
    if operator == "is null":
        true = Kept(NOTHING, null=True, nan=False)
    elif operator in ("=", "in"):
        values = [from_arrow(one) for one in (value if operator == "in" else [value])]
        named, has_nan = _named(column, values, operator, warn)
        true = Kept(points(named, column.domain.successor), null=False, nan=has_nan)
    else:
        keys, incomparable = _ordered(column, operator, from_arrow(value), warn)
        true = Kept(keys, null=False, nan=False)

    kept = true
    if negated:
        # A null is in no list, so `not in` keeps it, as Arrow does. No other comparison with it is false.
        kept = Kept(true.keys.complement(), null=operator == "in", nan=not true.nan)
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


def _named(column: Column, values: list[Any], operator: str, warn: Warn) -> tuple[list[Any], bool]:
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


def _ordered(column: Column, operator: str, value: Any, warn: Warn) -> tuple[Intervals, list[str]]:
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
