"""`where`: its three forms, the parser of its text, and the shards that statistics skip."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distindex
from distindex.index.where.parser import Combination, Comparison, parse
from tests import naive
from tests.index.conftest import list_column

N = np.arange(240)
SERIES = naive.walks(240, 16)
TABLE = pa.table(
    {
        "id": N,
        "small": (N // 40 - 2).astype(np.int8),
        "big": (N // 60).astype(np.uint64) + np.uint64(2**63),
        "ratio": np.where(N % 97 == 5, np.nan, N // 20 / 10).astype(np.float32),
        "name": [None if n % 101 == 7 else ["007", "a b", "it's", "oslo"][n // 60] for n in N],
        "flag": N < 100,
        "day": [date(2026, 1, 1) + timedelta(int(n) // 30) for n in N],
        "at": [datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=int(n)) for n in N],
    }
)


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    data = TABLE.append_column("values", list_column(SERIES))
    with distindex.build(data, tmp_path_factory.mktemp("filters"), shard_size=20, engine="local") as built:
        yield built


def kept(index, where):
    ids = sorted(index.knn(SERIES[0], 1000, where=where).ids)
    assert index.count(SERIES[0], 1e6, where=where).lower == len(ids)  # which takes shards whole
    return ids


def random_expression(rng, depth=2):
    if depth and rng.random() < 0.7:
        left, right = random_expression(rng, depth - 1), random_expression(rng, depth - 1)
        return [left & right, left | right, ~left][rng.integers(3)]
    name = TABLE.column_names[rng.integers(TABLE.num_columns)]
    column, some = pc.field(name), TABLE[name].take(rng.integers(240, size=3)).combine_chunks()
    value = some[0] if name != "small" else [some[0], 0.5, 300][rng.integers(3)]
    choices = [
        column == value,
        column != value,
        column < value,
        column >= value,
        column.isin(some),
        column.is_null(),
    ]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(6))
def test_random_filters_keep_what_arrow_keeps(index, seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        where = random_expression(rng)
        assert kept(index, where) == TABLE.filter(where)["id"].to_pylist(), where


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ("name = 007 and id < 3", [0, 1, 2]),
        ("NAME in ('a b', \"it's\") and not id >= 62", [60, 61]),
        ("name = 'it''s' and (id = 120 or id = 1)", [120]),
        ("name is null", [7, 108, 209]),
        ("id < 1.5", [0, 1]),
        ("id in [3, 2.5, 99999999999]", [3]),
        ("small > 300", []),
        ("ratio = 0.1 and id < 22", [20, 21]),
        ("flag = false and id <= 100", [100]),
        ("day = 2026-01-02 and at < '2026-01-02 08:00'", [30, 31]),
        (f"big = {2**63 + 3} and id > 238", [239]),
        ([[("id", "==", 4)], [("id", "in", {9, 8})]], [4, 8, 9]),
        ([("day", ">", "2026-01-07"), ("id", "not in", np.arange(239))], [239]),
        ([("day", "=", date(2026, 1, 1)), ("id", ">", np.int64(28))], [29]),
        ([("id", "in", [])], []),
        ([], N.tolist()),
    ],
)
def test_each_spelling(index, where, ids):
    assert kept(index, where) == ids


def test_statistics_skip_shards_unopened(index):
    assert index.knn(SERIES[0], where=[("day", "=", date(2026, 1, 1))]).stats.shards_searched == 2
    assert index.knn(SERIES[0], where="small = 100").stats == distindex.Stats(0, 0, 0, 0)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ([("colour", "=", "red")], "colour.*small"),
        (pc.field("colour") == "red", "no column 'colour'.*small"),
        ([("small", "=", "many")], "'small' is of type int8.*'many'"),
        ([("name", "in", [7])], "'name' is of type string"),
        ([("name", "in", "oslo")], "needs a list"),
        (pc.field("name") > 3, "does not fit"),
        (pc.field("id") + 1, "not true or false"),
        ([("id", "~", 3)], "cannot use '~'"),
        ("day = soon", "'day' is of type date32"),
        ("name = a b", "character 9.*'b'"),
        ("__import__('os').system('true')", "cannot read the filter"),
        ("(" * 500, "nested"),
        ({"id": 3}, "where must be"),
        (lambda row: True, "where must be"),
    ],
)
def test_a_wrong_filter_is_a_clear_error(index, where, message):
    with pytest.raises(distindex.InputError, match=message):
        index.knn(SERIES[0], where=where)


TEXT = st.text(max_size=6)
CONDITIONS = st.recursive(
    st.builds(Comparison, TEXT, st.sampled_from(["=", "!=", "<", ">="]), TEXT)
    | st.builds(Comparison, TEXT, st.sampled_from(["in", "not in"]), st.lists(TEXT, min_size=1, max_size=3)),
    lambda parts: (
        st.builds(Combination, st.sampled_from(["and", "or"]), st.lists(parts, min_size=2, max_size=3))
        | st.builds(Combination, st.just("not"), st.lists(parts, min_size=1, max_size=1))
    ),
    max_leaves=6,
)


def spell(condition):
    if isinstance(condition, str):
        return "'" + condition.replace("'", "''") + "'"
    if isinstance(condition, list):
        return "(" + ", ".join(map(spell, condition)) + ")"
    if isinstance(condition, Comparison):
        return f"{spell(condition.column)} {condition.operator} {spell(condition.value)}"
    parts = [f"({spell(part)})" for part in condition.parts]
    return "not " + parts[0] if condition.operator == "not" else f" {condition.operator} ".join(parts)


@given(CONDITIONS)
def test_any_condition_parses_back_from_its_text(condition):
    assert parse(spell(condition)) == condition


@given(
    st.lists(
        st.sampled_from(["a", "'", '"', "(", ")", "=", "!", "<", ",", " ", " and ", " not ", " in ", " is "])
    )
)
def test_any_text_parses_or_is_refused_with_its_place(parts):
    try:
        assert isinstance(parse("".join(parts)), Comparison | Combination)
    except distindex.InputError as error:
        assert "at character" in str(error) or "nested" in str(error)


def test_and_binds_tighter_than_or():
    assert [type(part) for part in parse("a = 1 or b = 2 and c = 3").parts] == [Comparison, Combination]
