"""The folders of release 0.2's batches and self-joins are recognised, and finished if they were stopped."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests import naive
from tests.released import cases
from tests.released.cases import FIXTURES, IDS, LONG_SIGNAL, SERIES


def assert_resumes(folder, run, parts):
    """`run` keeps a whole folder, and writes a lost last part again as the release did."""
    stored, done = pq.read_table(folder), run()
    assert (done.written, done.reused) == (0, parts)
    (folder / "_SUCCESS").unlink()
    max(folder.glob("part-*")).unlink()
    done = run()
    assert (done.written, done.reused, (folder / "_SUCCESS").exists()) == (1, parts - 1, True)
    finished = pq.read_table(folder)
    assert len({pq.read_schema(part) for part in folder.glob("part-*")}) == 1
    assert len(finished) > 0
    assert finished.drop_columns("distance") == stored.drop_columns("distance")
    np.testing.assert_allclose(finished["distance"], stored["distance"], rtol=1e-12)
    return finished


@pytest.mark.parametrize("name", cases.BATCHES)
def test_a_batch_resumes(copied, upload, name):
    upload("queries")
    index, folder = copied(f"indexes/{cases.BATCHES[name][0]}"), copied(f"results/{name}")
    hits = assert_resumes(folder, lambda: cases.batch(name, index, folder), parts=2)
    if name != "windows":
        queries, warp = np.load(FIXTURES / "queries/matrix.npy"), 4 * (name == "list-filter")
        rows = [row for row in (0, 1, 2, 3, 4, 6, 7, 8) if row % 3 != 1 or name == "read-options"]
        rows = [row for row in rows if row != 2 or name != "text-filter"]
        nearest = [np.argsort(naive.distances(SERIES[rows], query, warp=warp))[:2] for query in queries]
        assert hits["id"].to_pylist() == [IDS[rows[at]] for at in np.ravel(nearest)]


@pytest.mark.parametrize(("name", "parts"), [("series-join", 1), ("signals-join", 1), ("windows-join", 2)])
def test_a_self_join_resumes(copied, opened, name, parts):
    source, options = cases.SELF_JOINS[name]
    index, folder = opened(source), copied(f"results/{name}")
    pairs = assert_resumes(folder, lambda: index.self_join(**options, output=folder), parts)
    if name == "windows-join":
        windows = LONG_SIGNAL.reshape(-1, 256)
        nearest = [np.sort(naive.distances(windows, window))[1] for window in windows]
        np.testing.assert_allclose(pairs["distance"], nearest, rtol=1e-12)
