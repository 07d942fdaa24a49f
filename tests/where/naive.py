"""Filters evaluated one row at a time on Python values, and the same filters in each of their forms."""

import operator
import struct
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import reduce
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from distindex.index.where.binder import bind_filter
from distindex.index.where.columns import FilterColumns
from distindex.index.where.evaluation import ShardStatistics, column_statistics, passing
from distindex.index.where.parser import Combination, Comparison
from distindex.tables import Layout

COMPARE = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Shards:
    """A table cut into shards, with what filters need of an index. `folders` are its partition columns."""

    def __init__(self, table, size=1_000_000, folders=()):
        self.table = table
        self.parts = [table.slice(start, size) for start in range(0, len(table), size)]
        self.statistics = ShardStatistics([column_statistics(part) for part in self.parts], table.schema)
        layout = Layout("list", ("values",), ("id",), tuple(table.column_names[1:]), table.schema)
        names = [
            "/".join(
                f"{name}={'__HIVE_DEFAULT_PARTITION__' if row[name] is None else row[name]}"
                for name in folders
            )
            for row in table.select(folders).to_pylist()
        ]
        self.columns = FilterColumns(layout, lambda: names, self.statistics)

    def checked(self, where):
        return bind_filter(where, self.columns)

    def kept(self, where):
        """The numbers of the rows that pass. It also holds each shard's verdict against the shard's rows."""
        checked = self.checked(where)
        possible, certain = self.statistics.verdict(checked)
        masks = [passing(part, checked).tolist() for part in self.parts]
        for number, mask in enumerate(masks):
            assert possible[number] or not any(mask), f"{where} skips shard {number}"
            assert all(mask) or not certain[number], f"{where} takes shard {number} whole"
        return [number for number, passes in enumerate(reduce(operator.add, masks)) if passes]


def as_held(value, kind):
    """A filter's value as the manual says that it is compared with a column of this type."""
    if kind == pa.float32() and 1e-45 < abs(value) < 3e38:
        return struct.unpack("f", struct.pack("f", value))[0]
    if kind == pa.float64():
        return float(value)
    if pa.types.is_decimal(kind):
        return Decimal(str(value))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        if not isinstance(value, datetime):
            value = datetime.combine(value, time())
        if getattr(kind, "tz", None):
            value = value.replace(tzinfo=value.tzinfo or ZoneInfo(kind.tz)).astimezone(UTC)
    return value


def truth(condition, row, schema):
    """True, False or None, by SQL's logic. Only ``in`` is never None."""
    if isinstance(condition, Combination):
        found = [truth(part, row, schema) for part in condition.parts]
        if condition.operator == "not":
            return None if found[0] is None else not found[0]
        deciding = condition.operator == "or"
        if deciding in found:
            return deciding
        return None if None in found else not deciding
    name, symbol, value = condition
    kind = schema.field(name).type
    held = None if row[name] is None else as_held(row[name], kind)
    if symbol in ("is null", "is not null"):
        return (held is None) == (symbol == "is null")
    if symbol in ("in", "not in"):
        listed = [as_held(one, kind) for one in value]
        return any(one == held or (one != one and held != held) for one in listed) == (symbol == "in")
    return None if held is None else COMPARE[symbol](held, as_held(value, kind))


def kept(condition, table):
    return [at for at, row in enumerate(table.to_pylist()) if truth(condition, row, table.schema)]


def random_condition(rng, values, depth=3, words=("and", "or", "not")):
    """`values` has, for each column, those that it may be compared with."""
    if depth and rng.random() < 0.7:
        word = rng.choice(words)
        count = 1 if word == "not" else rng.randint(2, 3)
        if rng.random() < 0.3:  # comparisons of one column are merged
            values = dict([rng.choice(list(values.items()))])
        return Combination(word, [random_condition(rng, values, depth - 1, words) for _ in range(count)])
    name = rng.choice(list(values))
    symbol = rng.choice([*COMPARE, "in", "not in", "is null", "is not null"])
    if symbol.endswith("in"):
        return Comparison(name, symbol, rng.choices(values[name], k=rng.choice([1, 2, 9])))
    return Comparison(name, symbol, rng.choice(values[name]))


def spelled(value):
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, date | time):
        return value.isoformat()
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)


def as_text(condition):
    if isinstance(condition, Combination):
        parts = [f"({as_text(part)})" for part in condition.parts]
        return f"not {parts[0]}" if condition.operator == "not" else f" {condition.operator} ".join(parts)
    name, symbol, value = condition
    if symbol.endswith("null"):
        return f"{name} {symbol}"
    if symbol.endswith("in"):
        return f"{name} {symbol} ({', '.join(map(spelled, value))})"
    return f"{name} {symbol} {spelled(value)}"


def as_lists(condition):
    """An or of ands. This form has no ``not``."""
    if isinstance(condition, Comparison):
        return [[tuple(condition)]]
    parts = [as_lists(part) for part in condition.parts]
    if condition.operator == "or":
        return reduce(operator.add, parts)
    return reduce(lambda left, right: [a + b for a in left for b in right], parts)


def as_expression(condition):
    if isinstance(condition, Combination):
        parts = [as_expression(part) for part in condition.parts]
        if condition.operator == "not":
            return ~parts[0]
        return reduce(operator.and_ if condition.operator == "and" else operator.or_, parts)
    name, symbol, value = condition
    column = pc.field(name)
    if symbol.endswith("null"):
        return column.is_null() if symbol == "is null" else column.is_valid()
    if symbol.endswith("in"):
        return column.isin(value) if symbol == "in" else ~column.isin(value)
    return COMPARE[symbol](column, value)
