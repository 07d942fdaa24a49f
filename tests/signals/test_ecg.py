"""The ECG records as a long table in S3, added a partition at a time on Ray."""

import io

import numpy as np
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.index.ingest import shuffling
from distindex.store.objects import Store
from tests import naive
from tests.signals.lakes import assert_matches

PERIOD, PERIODS = 1800, 4


@pytest.mark.slow
def test_the_matches_are_those_of_the_whole_records(shared_data, s3, ray_cluster, monkeypatch):
    monkeypatch.setattr(
        shuffling, "INLINE_READINGS", 30_000
    )  # the first goes through Ray, the others through S3
    path = shared_data / "signals" / "ecg_mitbih.parquet"
    table = pq.read_table(path, filters=[("sample", "<", PERIOD * PERIODS)]).sort_by("sample")
    for period in range(PERIODS):
        pq.write_table(table.filter(table["sample"].to_numpy() // PERIOD == period), sink := io.BytesIO())
        Store(s3).write(f"ecg/period={period}/0.parquet", sink.getvalue())
        if not period:
            roles = {"id": "record", "time": "sample", "values": "value"}
            index = distindex.build(
                f"{s3}/ecg", f"{s3}/ix", window=256, shard_size=30_000, engine="ray", **roles
            )
        index.refresh()
    names = np.unique(table["record"]).tolist()
    records = [table.filter(table["record"].to_numpy() == name)["value"].to_numpy() for name in names]
    with index:
        assert len(index) == len(records) * (PERIOD * PERIODS - 255)
        for length in (256, 100, 1000):
            query = records[3][2 * PERIOD - 60 :][:length] + 1e-2 * np.sin(np.arange(length))
            true = naive.excluding(naive.window_matches(records, query), length // 4, 10)
            assert true[0][1:] == (3, 2 * PERIOD - 60)
            assert_matches(index.knn(query), [(distance, names[n], at, at) for distance, n, at in true])
        np.testing.assert_array_equal(index.get(names[3]), records[3])
