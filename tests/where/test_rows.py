"""Every form keeps the rows that plain Python keeps, and no shard is skipped or taken whole wrongly."""

import math
import random
import uuid
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from tests.where import naive
from tests.where.naive import Shards

NAN, INF = math.nan, math.inf
HOURS = [datetime(2026, 3, 7, 20) + timedelta(hours=4 * step) for step in range(8)]
DAYS = [date(2026, 3, 7), date(2026, 3, 8), date(2026, 3, 9)]
BETWEEN = [*DAYS, HOURS[1] + timedelta(microseconds=1), datetime(1, 1, 2), datetime(9999, 12, 30)]
INDIA = timezone(timedelta(hours=5, minutes=30))

#: For each column: its type, the values that it holds, and further ones that it is compared with.
COLUMNS = {
    "id": (pa.int64(), [-(2**63), -1, 0, 2**60, 2**60 + 1, 2**63 - 1], [2.0**60, 2**63, 1e18, 10**30, -INF]),
    "small": (pa.int8(), [-128, 0, 1, 2, 127], [300, -300, 1.5, 2.0, -0.0, NAN, Decimal("0.5")]),
    "big": (pa.uint64(), [0, 2**63, 2**63 + 1, 2**64 - 1], [-1, 2.0**63, 2.0**64, 2**64]),
    "gain": (pa.float32(), [-INF, -0.0, 0.0, 0.1, 0.2, 2.0**24, INF, NAN], [0, 2**24 + 1, 1e300, -1e-60]),
    "load": (pa.float64(), [-INF, -5e-324, -0.0, 0.0, 0.1, 2.0**60, INF, NAN], [0, 2**60, 0.3]),
    "price": (pa.decimal128(5, 2), [Decimal(x) for x in ("-1.50", "0.10", "2.00")], [0.1, 2, 0.105, 10**9]),
    "name": (pa.string(), ["", "007", "7", "a", "a\0", "it's", "é", "\uffff", "😀"], ["b", "a b"]),
    "raw": (pa.binary(), [b"", b"a", b"a\0", b"b"], [b"ab"]),
    "flag": (pa.bool_(), [False, True], []),
    "day": (pa.date32(), DAYS, HOURS[:3]),
    "naive": (pa.timestamp("s"), HOURS, BETWEEN),
    "at": (
        pa.timestamp("us", "America/New_York"),
        [hour.replace(tzinfo=UTC) + timedelta(hours=5) for hour in HOURS],
        [*HOURS, *BETWEEN, datetime(2026, 3, 8, 10, 30, tzinfo=INDIA)],
    ),
    "clock": (pa.time32("s"), [time(0), time(9, 30), time(23, 59, 59)], [time(9, 30, 0, 5)]),
    "lag": (pa.duration("ms"), [timedelta(seconds=s) for s in (-2, 0, 1.5)], [timedelta(microseconds=1)]),
}
VALUES = {name: held + others for name, (_, held, others) in COLUMNS.items()}


def random_shards(rng):
    """Mostly in order, so that many shards have narrow ranges."""
    columns = {}
    for name, (kind, held, _) in COLUMNS.items():
        values = [held[at] for at in sorted(rng.choices(range(len(held)), k=24))]
        for at in rng.sample(range(24), 3):
            values[at] = rng.choice([None, *held])
        columns[name] = pa.array(values, kind)
    return Shards(pa.table(columns), rng.choice([2, 3, 6]))


@pytest.mark.parametrize("seed", range(8))
def test_text_keeps_what_python_keeps(seed):
    rng = random.Random(seed)
    shards = random_shards(rng)
    for _ in range(60):
        condition = naive.random_condition(rng, VALUES, rng.randint(0, 3))
        text = naive.as_text(condition)
        assert shards.kept(text) == naive.kept(condition, shards.table), text


@pytest.mark.parametrize("seed", range(8))
def test_lists_keep_what_text_and_python_keep(seed):
    rng = random.Random(seed)
    shards = random_shards(rng)
    for _ in range(50):
        condition = naive.random_condition(rng, VALUES, rng.randint(0, 2), words=("and", "or"))
        lists = naive.as_lists(condition)
        assert shards.kept(lists) == naive.kept(condition, shards.table), lists
        assert shards.kept(lists) == shards.kept(naive.as_text(condition)), lists


@pytest.mark.parametrize("seed", range(6))
def test_expressions_keep_what_python_keeps(seed):
    """In the columns' own types, and without the zeros that Arrow's isin tells apart."""
    rng = random.Random(seed)
    shards = random_shards(rng)
    values = {name: pa.array(held, kind).to_pylist() for name, (kind, held, _) in COLUMNS.items()}
    values["big"] = [0]  # Arrow makes no literal of a Python integer beyond 63 bits
    for name in ("gain", "load"):
        values[name] = [value for value in values[name] if value != 0]
    for _ in range(40):
        condition = naive.random_condition(rng, values, rng.randint(0, 3))
        expression = naive.as_expression(condition)
        assert shards.kept(expression) == naive.kept(condition, shards.table), expression


def random_expression(rng, depth):
    if depth and rng.random() < 0.7:
        left, right = random_expression(rng, depth - 1), random_expression(rng, depth - 1)
        return rng.choice([left & right, left | right, ~left, left.is_null(), left == right])
    gain, load, small, name = map(pc.field, ("gain", "load", "small", "name"))
    number = rng.choice([0.0, -0.0, 0.1, NAN, 1.5])
    compare = rng.choice(list(naive.COMPARE.values()))
    choices = [
        compare(rng.choice([gain, load, small]), number),
        compare(pc.scalar(number), load),
        compare(gain, load),
        compare(small.cast("int64") * 2, 2),
        compare(pc.field("at"), rng.choice(DAYS)),
        compare(pc.day(pc.field("day")), 8),
        compare(name, pa.scalar(None, pa.string())),
        rng.choice([gain, load]).isin([number, None]),
        gain.isin([0.1, 2.0**24 + 1]),
        name.isin(["a", None]),
        load.is_null(nan_is_null=True),
        load.is_nan(),
        pc.starts_with(name, "a"),
        pc.field("flag"),
        pc.scalar(rng.random() < 0.5),
    ]
    return rng.choice(choices)


@pytest.mark.parametrize("seed", range(5))
def test_any_expression_keeps_what_arrow_keeps(seed):
    rng = random.Random(seed)
    shards = random_shards(rng)
    numbered = shards.table.append_column("number", pa.array(range(24)))
    for _ in range(40):
        expression = random_expression(rng, rng.randint(0, 2))
        assert shards.kept(expression) == numbered.filter(expression)["number"].to_pylist(), expression


@pytest.mark.parametrize(
    ("where", "possible", "certain"),
    [
        ("id >= 3", [1, 2], [2]),
        ("not (id < 2 or id > 3)", [1], [1]),
        ("id in (0, 1, 5)", [0, 2], [0]),
        ("load < nan", [], []),
        ("load != nan and id is not null", [0, 1, 2], [0, 1, 2]),
        ("site = a or id = 5", [0, 2], [0]),
        (pc.field("load") < NAN, [], []),
        (pc.utf8_upper(pc.field("site")) == "B", [1, 2], [1]),
    ],
)
def test_shards_are_skipped_and_taken_whole(where, possible, certain):
    shards = Shards(pa.table({"id": range(6), "load": np.arange(6.0), "site": list("aabbbc")}), 2)
    verdict = shards.statistics.verdict(shards.checked(where))
    assert np.flatnonzero(verdict.possible).tolist() == possible
    assert np.flatnonzero(verdict.certain).tolist() == certain


def one_column(values, kind=None):
    return Shards(pa.table({"id": range(len(values)), "x": pa.array(values, kind)}), 1)


def test_not_in_keeps_nulls_and_unequal_does_not():
    shards = one_column([1, 2, None])
    assert shards.kept("x not in (1)") == shards.kept([("x", "not in", [1])]) == [1, 2]
    assert shards.kept("x != 1") == shards.kept("x not in (1) and x is not null") == [1]


@pytest.mark.parametrize(
    "value",
    [
        "2026-01-01 00:00:00.000000002",
        pd.Timestamp("2026-01-01 00:00:00.000000002"),
        pd.Timestamp("2025-12-31 23:00:00.000000002", tz="UTC"),
        np.datetime64("2026-01-01T00:00:00.000000002"),
        pa.scalar(pd.Timestamp("2026-01-01 00:00:00.000000002").value, pa.timestamp("ns")),
    ],
)
def test_nanoseconds_count(value):
    midnight = pd.Timestamp("2026-01-01", tz="+01:00").value
    shards = one_column([midnight + step for step in range(4)], pa.timestamp("ns", "+01:00"))
    assert shards.kept([("x", ">=", value)]) == [2, 3]


def test_containers_of_values():
    shards = one_column([1, 2, 3])
    for values in (
        {1, 3},
        np.array([1, 3]),
        pd.Series([1, 3]),
        pa.array([1, 3]),
        iter([1, 3]),
        range(1, 4, 2),
    ):
        assert shards.kept([("x", "in", values)]) == [0, 2]


@pytest.mark.parametrize("stored", ["text", "bytes"])
def test_a_uuid_is_found_in_any_spelling(stored):
    ids = [uuid.UUID(int=0xABCDEF << shift) for shift in (0, 40, 100)]
    if stored == "text":
        shards = one_column([str(one) for one in ids])
    else:
        shards = one_column([one.bytes for one in ids], pa.binary(16))
    one = ids[1]
    for value in (one, str(one), str(one).upper(), one.bytes):
        assert shards.kept([("x", "=", value)]) == [1]
        assert shards.kept([("x", "not in", [value])]) == [0, 2]
    assert shards.kept(f"x = {one}") == shards.kept(pc.field("x") == str(one)) == [1]
    assert shards.kept(f"x > {one}") == shards.kept([("x", ">", one)]) == [2]


def test_columns_that_have_no_order_can_be_tested_for_null_and_by_arrow():
    shards = one_column([{"a": 1}, None, {"a": 3}])
    assert shards.kept("x is null") == [1]
    assert shards.kept(pc.field("x", "a") > 1) == [2]
    with pytest.raises(distindex.InputError, match="cannot be compared"):
        shards.kept("x = 1")


@pytest.mark.parametrize(
    ("values", "kind", "where", "rows", "warning", "advised", "then"),
    [
        ([1, NAN], None, "x = nan", [], "x in (nan)", "x in (nan)", [1]),
        ([0.1], pa.float32(), pc.field("x") == 0.1, [], "does not round", "x = 0.1", [0]),
        ([0.0, -0.0], None, pc.field("x").isin([0.0]), [0], "-0.0", [("x", "in", [0.0])], [0, 1]),
        (["9", "10"], None, "x < 5", [1], "in quotes", "x < '5'", [1]),
        (["a", None], None, "x = null", [], "is null", "x is null", [1]),
    ],
)
def test_a_surprise_is_logged_and_its_advice_works(caplog, values, kind, where, rows, warning, advised, then):
    shards = one_column(values, kind)
    assert shards.kept(where) == rows
    assert warning in caplog.text
    caplog.clear()
    assert shards.kept(advised) == then
    assert not caplog.text


def test_a_time_that_a_zone_has_twice_is_refused_and_either_offset_works():
    both = [datetime(2026, 11, 1, hour, 30, tzinfo=UTC) for hour in (5, 6)]
    shards = one_column(both, pa.timestamp("s", "America/New_York"))
    with pytest.raises(distindex.InputError, match="change at") as caught:
        shards.kept("x = '2026-11-01 01:30'")
    first, _, second = str(caught.value).split()[-3:]
    assert (shards.kept(f"x = {first}"), shards.kept(f"x = {second}")) == ([0], [1])


def test_any_value_is_answered_or_refused_in_our_own_words():
    shards = random_shards(random.Random(0))
    odd = [None, pd.NaT, pd.NA, np.datetime64("NaT"), np.timedelta64(1, "M"), object(), [1], {}, 1j, "\ud800"]
    odd += [10**400, Decimal("sNaN"), Decimal("1e9999"), "1e9999", "9" * 5000, "2026-02-30", "-", b"\xff"]
    odd += [np.datetime64(10**15, "s"), np.float16(0.1), pa.scalar(None), pa.scalar([1]), np.zeros(2)]
    answered = 0
    for name in COLUMNS:
        for value in [*odd, *(values[0] for values in VALUES.values())]:
            for where in ([(name, "<", value)], [(name, "in", [value])]):
                try:
                    checked = shards.checked(where)
                except distindex.InputError as error:
                    assert name in str(error) or "zone" in str(error)
                else:
                    answered += len(naive.passing(shards.table, checked)) == 24
    assert answered > 100


def test_an_error_on_the_rows_is_ours_too():
    with pytest.raises(distindex.InputError, match=r"does not fit.*divide by zero"):
        one_column([1, 0]).kept(pc.scalar(1) / pc.field("x") > 0)
    with pytest.raises(distindex.InputError, match="name its columns"):
        one_column([1, 0]).kept(pc.field(0) > 0)
