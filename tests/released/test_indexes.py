"""Release 0.2's indexes answer as brute force does, and read new files as they read the old ones."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import distindex
from tests import naive
from tests.maintenance.excerpts import as_large, assert_as_planned_whole, night  # noqa: F401
from tests.released.cases import BUCKET, FIXTURES, IDS, SERIES, SIGNALS, START


def assert_holds(index, ids, series, normalize=True):
    """The index has these series and no others, and finds their neighbours exactly."""
    stored = index.get(list(ids))
    np.testing.assert_allclose(stored, series, atol=1e-12)
    queries = naive.walks(3, series[0].size).reshape(3, *series.shape[1:])
    naive.assert_knn(index.knn(queries, 99), stored, queries, 99, normalize, ids)


def assert_has_rows(index, rows):
    assert_holds(index, [IDS[row] for row in rows], SERIES[list(rows)])


def with_point_5(values):
    return np.column_stack([SERIES[:, :5], values, SERIES[:, 6:]])


def by_position(file):
    return [f"day={number // 6}/{file}:{number % 6}" for number in range(12)]


UNPADDED = [row[: 16 - number % 3] for number, row in enumerate(SERIES)]
STRETCHED = np.array([np.interp(np.linspace(0, len(row) - 1, 16), range(len(row)), row) for row in UNPADDED])
#: The ids and the values that each index has once it has read the later files.
WHOLE = {
    "cyrillic": ([f"насос-{id}" for id in IDS], with_point_5(SERIES[:, 4])),
    "western": ([f"Orléans-{id}" for id in IDS], SERIES),
    "padded": (IDS, STRETCHED),
    "grid": ([f"a\\/b/{number}" for number in range(12)], with_point_5((SERIES[:, 4] + SERIES[:, 6]) / 2)),
    "bare": (by_position("a.bin"), SERIES),
    "ucr": (by_position("a_TRAIN.tsv"), SERIES),
    "bad-rows": (IDS, SERIES),
    "channels": (IDS, np.stack([SERIES, SERIES[:, ::-1]], axis=1)),
    "sorted": (IDS, SERIES),
    "unsorted": (IDS, SERIES),
}


@pytest.mark.parametrize("name", WHOLE)
def test_whole_series_are_read_by_their_stored_settings(opened, upload, name):
    index, (ids, series), normalize = opened(name), WHOLE[name], name != "bare"
    assert_holds(index, ids[:6], series[:6], normalize)
    upload(f"sources/{name}")
    assert index.refresh().version == 1

    assert index.delete([("id", "=", ids[0])]).deleted == 1
    upload(f"later/{name}", to=f"sources/{name}")
    refreshed = index.refresh()
    assert refreshed.reused > 0 == refreshed.dropped
    assert_holds(index, ids[1:], series[1:], normalize)
    index.rebuild()
    assert_holds(index, ids[1:], series[1:], normalize)


def test_the_columns_of_arrays(opened, upload):
    index, query = opened("array-columns"), naive.walks(1, 16)[0]
    assert_holds(index, range(6), SERIES[:6])
    upload("sources/array-columns")
    upload("later/array-columns", to="sources/array-columns")
    assert index.refresh().reused == 1
    np.testing.assert_allclose(index.knn(query, 99).distances, np.sort(naive.distances(SERIES, query)))


def assert_windows(index, signals, length, stride=1):
    query = naive.walks(1, length)[0]
    expected = [distance for distance, _, _ in naive.window_matches(signals, query, stride=stride)]
    np.testing.assert_allclose(index.knn(query, 999, exclusion=0).distances, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "joins_days", "count", "stride"),
    [
        ("days", True, 3, 1),
        ("gaps", False, 3, 1),
        ("apart", False, 3, 1),
        ("any-length", True, 3, 1),
        ("no-ids", False, 1, 2),
        ("no-times", False, 3, 1),
    ],
)
def test_signals_go_on_into_a_new_day(opened, upload, name, joins_days, count, stride):
    def assert_has_days(days):
        signals = SIGNALS[:count, : 10 * days]
        for length in (8, 9):
            assert_windows(index, signals if joins_days else signals.reshape(-1, 10), length, stride)

    index = opened(name)
    assert_has_days(2)
    upload(f"sources/{name}")
    assert index.refresh().version == 1
    upload(f"later/{name}", to=f"sources/{name}")
    index.refresh()
    assert_has_days(3)
    index.rebuild()
    assert_has_days(3)


@pytest.mark.parametrize("name", ["sorted", "days", "delta"])
def test_a_large_index_records_its_coverage_on_its_first_night(opened, upload, as_large, name):  # noqa: F811
    index = opened(name)
    upload(f"sources/{name}")
    assert index.refresh().version == 1
    upload(f"later/{name}", to=f"sources/{name}")
    assert night(index)["whole plans"] == 1
    assert all(bundle.coverage for bundle in index._manifest.bundles)
    assert_as_planned_whole(index)
    assert night(index)["planned files"] == 0


def test_signals_of_a_source_take_an_append_and_a_deletion(opened, upload):
    index = opened("days")
    upload("sources/days")
    times = [START + timedelta(days=2, hours=2 * point) for point in range(10)]
    index.append(pa.table({"id": ["000"] * 10, "time": times, "value": SIGNALS[0, 20:], "day": [2] * 10}))
    index.delete("id = '001'")
    assert_windows(index, [SIGNALS[0], SIGNALS[2, :20]], 8)
    assert index.knn(SIGNALS[0, 16:24], 1).to_arrow()["start_time"].to_pylist() == [
        START + timedelta(hours=36)
    ]


@pytest.mark.parametrize("name", ["delta", "iceberg", "arrow"])
def test_a_table_is_found_again_by_its_snapshot(opened, upload, name):
    """The Iceberg table's catalog is gone, so the new snapshot is named by its metadata file."""
    index, live = opened(name), [row for row in range(12) if row != 1 or name == "arrow"]
    assert index.info()["snapshot"]["format"] == name
    assert_has_rows(index, live[:-6])
    upload(f"sources/{name}")
    index.rebuild()
    assert_has_rows(index, live[:-6])

    index.restore(1)
    upload(f"later/{name}", to=f"sources/{name}")
    [newest] = (FIXTURES / "later/iceberg").rglob("*.metadata.json")
    source = {
        "delta": None,
        "iceberg": f"{BUCKET}/sources/{newest.relative_to(FIXTURES / 'later')}",
        "arrow": f"{BUCKET}/sources/arrow",
    }
    refreshed = index.refresh(source[name])
    assert name == "arrow" or (refreshed.built, refreshed.reused) == (1, 1)
    assert_has_rows(index, live)


def test_an_index_with_every_kind_of_commit(opened, upload):
    index = opened("history")
    operations = ["build", "rebuild", "repair", "refresh", "append", "delete", "compact", "delete", "restore"]
    assert [one.operation for one in index.history()] == [*operations, "vacuum"]
    assert_has_rows(index, [0, 1, 2, 3, 4, 6, 7, 8])
    with pytest.raises(distindex.ExpiredError):
        distindex.open(index.uri, version=1, engine="local")
    assert index.append(pa.table({"id": ["new"], "values": [SERIES[0]], "lot": [0]}), key="once").added == 0

    upload("sources/history")
    assert index.refresh().built == 0  # one file is known to be a copy of the one that was indexed
    upload("later/history", to="sources/history")
    index.refresh()
    index.erase("id = '007'")
    index.rebuild()
    assert_has_rows(index, [0, 1, 2, 3, 4, 6, 8, 9, 10, 11])


def test_numbering_goes_on_after_a_deleted_series(opened):
    index = opened("on-disk")
    index.append(SERIES[6:])
    index.vacuum(retain=timedelta(0), grace=timedelta(0), dry_run=False)
    live = [0, 1, 2, 3, 4, *range(6, 12)]
    assert_holds(index, live, SERIES[live])


def test_an_interrupted_build_keeps_its_finished_shard(copied, upload):
    upload("sources/interrupted")
    folder = copied("indexes/interrupted")
    index = distindex.build(f"{BUCKET}/sources/interrupted", folder, shard_size=6, engine="local")
    assert_has_rows(index, range(12))
    assert len(list(Path(folder).glob("shards/*/rows.arrow"))) == index.verify().shards == 2
