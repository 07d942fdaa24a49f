"""``like`` keeps what SQLite's does, and skips the shards that cannot begin as its pattern does."""

import random
import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.index.where.parser import quoted
from tests import naive
from tests.where.naive import Shards

LETTERS = ["a", "b", "A", "%", "_", "\\", ".", "'", "\n", "é", "\ud7ff", "\U0010ffff"]


def in_sqlite(texts, operator, pattern):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("pragma case_sensitive_like = true")
        asked = f"select ? {operator} ? escape '\\'"
        return [at for at, text in enumerate(texts) if database.execute(asked, (text, pattern)).fetchone()[0]]


@pytest.mark.parametrize("seed", range(4))
def test_random_patterns_keep_what_sqlite_keeps(seed):
    rng = random.Random(seed)
    letters = rng.sample(LETTERS[:6], 2) + LETTERS[6 + seed :: 2]
    texts = [*sorted("".join(rng.choices(letters, k=rng.randrange(4))) for _ in range(60)), None]
    shards = Shards(pa.table({"id": range(len(texts)), "name": texts}), size=5)
    tokens = ["%", "%", "_", *("\\" + one if one in "%_\\" else one for one in letters)]
    for _ in range(40):
        pattern = "".join(rng.choices(tokens, k=rng.randrange(5)))
        for operator, opposite in [("like", "not like"), ("not like", "like")]:
            expected = in_sqlite(texts, operator, pattern)
            assert shards.kept([("name", operator, pattern)]) == expected, pattern
            assert shards.kept(f"not name {opposite.upper()} {quoted(pattern)}") == expected, pattern


def test_shards_are_skipped_by_the_start_of_a_pattern_and_by_folders():
    names = [f"{kind}-{number}" for kind in ("fan", "pump", "valve") for number in range(4)]
    sites = ["oslo"] * 4 + ["None"] * 4 + ["lund"] * 4
    shards = Shards(pa.table({"id": names, "site": sites}), size=4, folders=["site"])

    def verdict(where):
        return [mask.tolist() for mask in shards.statistics.verdict(shards.checked(where))]

    assert verdict("id like pump%") == [[False, True, False]] * 2
    assert verdict("id like p%2") == [[False, True, False], [False] * 3]
    assert verdict("site like %n%") == [[False, False, True]] * 2  # the folder None is null
    assert shards.kept("site not like %n%") == shards.kept("site not like l%") == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("id like 1%", "like matches text, and the column 'id' is of type int64"),
        ([("name", "like", 3)], "needs a pattern"),
        ([("name", "not like", None)], "needs a pattern"),
        (r"name like a\b", "a backslash must come before"),
        ("name like a\\", "a backslash must come before"),
        ("name like \udc80%", "not valid Unicode"),
        ("name like", "expected a pattern"),
    ],
)
def test_a_bad_pattern_is_refused(where, message):
    with pytest.raises(distindex.InputError, match=message):
        Shards(pa.table({"id": [1], "name": ["a"]})).checked(where)


def test_searches_and_deletes_take_it(tmp_path, engine, cli):
    series = naive.walks(4, 16)
    table = pa.table({"name": ["fan-1", "fan-2", "pump-1", "pump-2"], "values": list(series)})
    with distindex.build(table, tmp_path, id="name", engine=engine) as index:
        assert sorted(np.ravel(index.knn(series[0], 4, where="name like %-1").ids)) == ["fan-1", "pump-1"]
        index.delete([("name", "not like", "_an%")])
        assert len(index) == 2
    shown = cli("knn", tmp_path, "--id", "fan-1", "--where", "name like '%2'").stdout
    assert "fan-2" in shown
    assert "pump" not in shown
