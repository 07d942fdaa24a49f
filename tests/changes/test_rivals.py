"""A writer that loses its commit keeps what it wrote, and a slow one gets its turn."""

import json
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.errors import ExpiredError, StoreError
from distindex.store.objects import Store
from distindex.store.versions import TURN
from tests import naive
from tests.index.conftest import write_parquet
from tests.maintenance.faults import Crash, rivalled, stalled
from tests.maintenance.lake import Lake, assert_holds
from tests.maintenance.test_races import crash
from tests.signals.lakes import day_of, write_day

LOSSES = 4
WALKS = naive.walks(6000, 32)


class Stream:
    """An index with a deleted series, and a rival that adds a little to it at each call."""

    def __init__(self, folder, kind):
        self.kind, self.uri, self.lake, self.appends = kind, str(folder / "index"), folder / "lake", 0
        self.options = {"engine": "local", "shard_size": 1500}
        if "signals" in kind:
            self.options |= {"window": 16, "values": "value", "time": "time"}
            for day in range(8):
                write_day(self.lake, day, day_of(day, points=500))
            whole = day_of(0, points=4000)
        else:
            self.lake.mkdir(parents=True)
            whole = WALKS
            write_parquet(self.lake / "0.parquet", self._rows(0, WALKS))
        self.data = whole if "memory" in kind else self.lake
        self.index = distindex.build(self.data, self.uri, **self.options)
        self.index.delete("id = 1")

    @staticmethod
    def _rows(first, series):
        return pa.table({"id": range(first, first + len(series)), "values": list(series)})

    def append(self):
        self.appends += 1
        if "signals" in self.kind:
            new = day_of(2000 + self.appends, sensors=(0, 2), points=2)
            new = new if "memory" in self.kind else new.append_column("day", pa.array([8] * 4))
        else:
            new = naive.walks(2, 32, seed=self.appends)
            new = new if "memory" in self.kind else self._rows(10_000 + 2 * self.appends, new)
        distindex.open(self.uri, engine="local").append(new)

    def refresh(self):
        if "signals" in self.kind:
            write_day(self.lake, 3, day_of(3, points=500, seed=1))
        else:
            write_parquet(self.lake / "1.parquet", self._rows(20_000, WALKS + 1))
        self.index.refresh()

    def repair(self):
        for path in Path(self.uri).glob("shards/*/codes-0.npy"):
            path.write_bytes(b"harm")
        self.index.repair()

    def answers(self):
        index = distindex.open(self.uri, engine="local")
        return len(index), index.knn(WALKS[1, : 16 if "signals" in self.kind else 32], 50).to_arrow()


CHANGES = {
    "build": lambda one: distindex.build(one.data, one.uri, mode="overwrite", **one.options),
    "refresh": Stream.refresh,
    "rebuild": lambda one: one.index.rebuild(leaf_size=50),
    "repair": Stream.repair,
    "delete": lambda one: one.index.delete("day = 2" if one.kind == "signals" else "id = 2"),
    "compact": lambda one: one.index.compact(share=0),
    "erase": lambda one: one.index.erase("id = 2"),
    "restore": lambda one: one.index.restore(1),
}
KINDS = ("series", "series in memory", "signals", "signals in memory")


def size(written):
    """The bytes that a writer wrote, apart from the small lists of each version that it tried to commit."""
    lists = ("contents.json", "bundles.arrow", "files.arrow", "deletions.arrow")
    return sum(len(data) for key, data in written.items() if not key.endswith(lists))


@pytest.mark.parametrize(
    ("kind", "change"),
    [(kind, change) for kind in KINDS for change in CHANGES if change != "refresh" or "memory" not in kind],
)
def test_beside_a_steady_appender_a_change_writes_what_it_would_alone(tmp_path, kind, change):
    alone, beside = Stream(tmp_path / "alone", kind), Stream(tmp_path / "beside", kind)
    for stream in (alone, beside):
        stream.append()
    with rivalled(alone.uri, None, 0) as appended:
        for _ in range(LOSSES):
            alone.append()
    with rivalled(alone.uri, None, 0) as once:
        CHANGES[change](alone)
    with rivalled(beside.uri, beside.append, LOSSES) as written:
        CHANGES[change](beside)
    assert beside.appends == 1 + LOSSES
    # What the rival added may be written again.
    assert size(written) <= size(once) + 1.5 * size(appended)
    (count, found), (expected_count, expected) = beside.answers(), alone.answers()
    assert (count, found) == (expected_count, expected)
    beside.index.verify()


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("change", ["rebuild", "compact"])
def test_a_rivals_deletion_costs_only_the_shard_that_it_touched(tmp_path, kind, change):
    stream = Stream(tmp_path, kind)
    stream.index.delete("id in (2000, 4000, 5000)")
    with rivalled(stream.uri, lambda: distindex.open(stream.uri, engine="local").delete("id = 3")) as written:
        CHANGES[change](stream)
    assert sum(key.endswith("rows.arrow") for key in written) == 4 + 1
    ids = np.setdiff1d(np.arange(6000), [1, 3, 2000, 4000, 5000])
    naive.assert_knn(stream.index.knn(WALKS[:5]), WALKS[ids], WALKS[:5], 10, ids=ids)


def test_a_rebuild_joins_the_newest_appends_with_a_large_shard_only_if_no_other_writer_made_them(build):
    index = build(WALKS)
    rival = distindex.open(index.uri, engine="local")
    rival.append(WALKS[:2])
    with rivalled(index.uri, lambda: rival.append(WALKS[:2]), LOSSES) as written:
        index.rebuild()
    assert sum(len(data) for key, data in written.items() if "series-" in key) < 1.1 * WALKS.nbytes
    index.append(WALKS[:2])
    assert index.rebuild().built == 1


def test_a_rebuild_that_loses_to_a_restore_has_the_series_that_came_back(lake):
    index = lake.build()
    index.delete("id = 1")
    with rivalled(lake.uri, lambda: lake.open().restore(1)):
        index.rebuild()
    assert_holds(index, lake.series)


def test_an_overwrite_from_a_stream_that_loses_still_has_every_row(build):
    index = build(WALKS[:10])
    stream = Stream._rows(0, WALKS[:20]).to_reader()
    with rivalled(index.uri, lambda: index.append(WALKS[:1])):
        assert len(distindex.build(stream, index.uri, mode="overwrite", engine="local")) == 20


class Waits(BaseException):
    """Stops a writer where it would wait for its turn."""


def test_a_rival_that_is_always_quicker_gives_way(tmp_path):
    stream = Stream(tmp_path, "series in memory")

    def rival():
        with patch("distindex.store.versions.time.sleep", side_effect=Waits), suppress(Waits):
            stream.append()

    with rivalled(stream.uri, rival, 1000):
        stream.index.erase("id = 2")
    done = [one.operation for one in stream.index.history()][2:]
    assert done == ["append", "append", "erase", "append", "append", "vacuum"]


@pytest.mark.parametrize("claim", [[2, 0.01], [1, 1e9], [3, 1e9], [2, "soon"], {}, None])
def test_a_claim_that_is_abandoned_old_or_malformed_stops_no_writer(build, claim):
    index = build(WALKS[:10])
    Store(index.uri).write(TURN, json.dumps(claim).encode())
    assert index.append(WALKS[10]).version == 2


def test_an_erasure_that_never_wins_has_changed_nothing(tmp_path):
    lake = Lake(tmp_path, days=1)
    index = lake.build()

    def rival():  # it knows nothing of claims
        Store(lake.uri).delete([TURN])
        lake.open().restore(1)

    with rivalled(lake.uri, rival, 1000), pytest.raises(StoreError, match="other writers committed"):
        index.erase("id = 3")
    assert {one.operation for one in index.history()} == {"build", "restore"}
    assert_holds(lake.open(), lake.series)


def test_no_restore_comes_between_an_erasures_commit_and_its_vacuum(lake):
    index = lake.build()
    with stalled(lake.uri, "after create versions", crash), pytest.raises(Crash):
        index.erase("id = 3")
    with pytest.raises(ExpiredError):
        index.restore(1)
