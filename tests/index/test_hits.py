"""However hits are joined, cut and pickled, each keeps its own row, by every way of fetching it."""

import pickle

import numpy as np
import pyarrow as pa
import pytest

from distindex.index.hits import Hits, RowTable
from distindex.search.candidates import MATCH

IDS = {
    "small": lambda numbers: pa.array(numbers % 100, pa.int8()),
    "huge": lambda numbers: pa.array(numbers.astype(np.uint64) + np.uint64(2**63)),
    "text": lambda numbers: pa.array([f"é{number}" for number in numbers]),
    "days": lambda numbers: pa.array(numbers.astype("datetime64[D]")),
}


def random_hits(rng, kind, count):
    """Some hits, and the row of each."""
    tables = {}
    for source in rng.choice(9, 3, replace=False).tolist():
        numbers = rng.integers(0, 10_000, 21)
        notes = pa.array([None if number % 3 else [str(number)] for number in numbers], pa.list_(pa.string()))
        table = pa.table({"id": IDS[kind](numbers), "notes": notes})
        tables[source] = pa.concat_tables([table[1:8], table[8:]]) if source % 2 else table[1:]
    sources, rows = rng.choice(list(tables), count), rng.integers(0, 20, count)
    expected = [tables[source].to_pylist()[row] for source, row in zip(sources, rows, strict=True)]
    cells = {source: RowTable(table) for source, table in tables.items()}
    return Hits(np.zeros(count, MATCH), sources, rows, cells), expected


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("count", [1, 32, 33, 70])
def test_each_hit_keeps_its_row(kind, count):
    rng = np.random.default_rng(count)
    parts, rows = zip(*(random_hits(rng, kind, size) for size in (40, 0, 1, 50)), strict=True)
    chosen = rng.choice(91, count)
    hits = Hits.join(list(parts)).select(chosen)
    every = [row for own in rows for row in own]
    expected = [every[at] for at in chosen]
    for some in (hits, hits.trimmed(), pickle.loads(pickle.dumps(hits))):
        table = some.table()
        assert table.to_pylist() == expected
        assert some.ids() == [row["id"] for row in expected]
        assert pa.table(some.columns(["id", "notes"]), ["id", "notes"]).equals(table)
