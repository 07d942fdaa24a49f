"""Partition columns of text compare by what their values mean."""

import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from tests.where import naive
from tests.where.naive import Shards

DAYS = [date(2025, 12, 30) + timedelta(4 * step) for step in range(10)]
HOURS = [datetime(2026, 1, 1, 6) + timedelta(hours=5 * step) for step in range(10)]
#: For each column: the type that it means, its values, how a folder spells one, and how it spells null.
FOLDERS = {
    "month": (pa.int64(), list(range(1, 13)), "{:02}".format, "NULL"),
    "depth": (pa.float64(), [-10.0, -2.5, 1e-5, 0.1, 2.5, 10.0, 100.0], "{:g}".format, "nan"),
    "day": (pa.date32(), DAYS, lambda day: f"{day.year}-{day.month}-{day.day}", "NaT"),
    "hour": (pa.timestamp("us"), HOURS, lambda hour: f"{hour:%Y-%m-%d %H:%M:%S.%f}", "None"),
    "utc": (pa.timestamp("us", "UTC"), HOURS, lambda hour: f"{hour:%Y-%m-%dT%H}Z", ""),
    "flag": (pa.bool_(), [False, True], str, "NA"),
    "site": (pa.string(), ["NA", "bergen", "oslo"], str, "null"),
}
VALUES = {name: held for name, (_, held, _, _) in FOLDERS.items()}
VALUES["month"] = [*VALUES["month"], 0, 6.5, 100]
VALUES["day"] = [*DAYS, *HOURS]
VALUES["hour"] = [*HOURS, *DAYS]
VALUES["utc"] = [*HOURS, *DAYS, *(hour.replace(tzinfo=UTC) for hour in HOURS)]


@pytest.mark.parametrize("seed", range(4))
def test_folders_keep_what_their_meanings_would(seed):
    rng = random.Random(seed)
    meant = {}
    written = {"id": range(30)}
    for name, (kind, held, spell, null) in FOLDERS.items():
        values = sorted(rng.choices(held, k=27)) + [None] * 3
        meant[name] = pa.array(values, kind)
        written[name] = [rng.choice([null, None]) if value is None else spell(value) for value in values]
    shards = Shards(pa.table(written), rng.choice([2, 5]), list(FOLDERS))
    for _ in range(30):
        condition = naive.random_condition(rng, VALUES, rng.randint(0, 3))
        text = naive.as_text(condition)
        assert shards.kept(text) == naive.kept(condition, pa.table(meant)), text
        condition = naive.random_condition(rng, VALUES, 1, words=("and", "or"))
        assert shards.kept(naive.as_lists(condition)) == naive.kept(condition, pa.table(meant)), condition
        condition = naive.random_condition(
            rng, {name: VALUES[name] for name in ("month", "depth", "site")}, 2
        )
        assert shards.kept(naive.as_expression(condition)) == naive.kept(condition, pa.table(meant)), (
            condition
        )


def folders(*texts, size=1):
    return Shards(pa.table({"id": range(len(texts)), "x": texts}), size, ["x"])


def test_a_spelling_still_matches(caplog):
    shards = folders("01", "02", "10")
    for where in (
        'x = "01"',
        "x = 01",
        "x = 1",
        [("x", "=", "01")],
        [("x", "=", Decimal(1))],
        pc.field("x") == "01",
    ):
        assert shards.kept(where) == [0]
    assert shards.kept("x < '3'") == shards.kept(pc.field("x") < "3") == [0, 1]
    assert folders("2026-9", "2026-10").kept("x > 2026-09") == [1]
    assert not caplog.text


def test_shards_of_several_folders_are_skipped_and_taken_whole():
    shards = folders(*(f"{month:02}" for month in range(1, 13)), size=4)
    possible, certain = shards.statistics.verdict(shards.checked("x < 7"))
    assert (possible.tolist(), certain.tolist()) == ([True, True, False], [True, False, False])


@pytest.mark.parametrize(
    ("texts", "where", "rows", "warning", "advised", "then"),
    [
        (["007", "7"], "x = 7", [0, 1], "in quotes", "x = '7'", [1]),
        (["007", "7"], "x = 007", [0], "in quotes", "x = '007'", [0]),
        (["1.1", "1.10"], [("x", "=", 1.1)], [0, 1], "in quotes", [("x", "=", "1.10")], [1]),
        (["0a", "10", "90"], "x < 80", [1], "'0a'", "x < '80'", [0, 1]),
        (["01", "unknown"], "not x > 3", [0], "'unknown'", "x = unknown", [1]),
        (["None", "drug"], "x != drug", [], "x = 'None'", "x != drug or x = 'None'", [0]),
        (["05-01-2026", "20-12-2025"], "x < 10-01-2026", [0], "as text", "x = 20-12-2025", [1]),
    ],
)
def test_of_two_readings_the_one_taken_is_logged(caplog, texts, where, rows, warning, advised, then):
    shards = folders(*texts)
    assert shards.kept(where) == rows
    assert warning in caplog.text
    assert shards.kept(advised) == then


def test_values_of_another_kind_are_refused():
    with pytest.raises(distindex.InputError, match="have no zone"):
        folders("2026-01-01 10:00:00").kept("x < 2026-01-01T12:00Z")
    with pytest.raises(distindex.InputError, match="cannot be compared with 5"):
        folders("oslo").kept([("x", "<", 5)])
