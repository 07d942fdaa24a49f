"""A refresh of a large index reads only a table's new commits, and ends as reading the whole log would."""

import shutil
import struct
import uuid
import zlib
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pytest
from pyroaring import BitMap64

from distindex.errors import InputError
from distindex.index.ingest import excerpts
from distindex.store.objects import Store
from distindex.tables import lakes, open_dataset
from distindex.tables.lakes.delta_vectors import read_vector
from tests.lakes.test_refreshing import assert_holds
from tests.lakes.writers import Delta, series
from tests.maintenance.excerpts import as_large, assert_as_planned_whole, night, slow_on_ray, slow_on_s3  # noqa: F401
from tests.signals.lakes import day_of

pytestmark = pytest.mark.usefixtures("as_large")


def follow(index):
    """Refresh, and count with the rest how often the whole table is read."""
    with patch.object(lakes, "latest", wraps=lakes.latest) as latest:
        counts = night(index)
    counts["whole tables"] = latest.call_count
    assert_as_planned_whole(index)
    return counts


def assert_in_the_logs_order(index, lake):
    """What is stored of each file's place is what reading the whole log gives."""
    whole = open_dataset(lake.source).files
    source = index._manifest.source
    changes = lakes.changes(source.location, source.snapshot, None, lambda paths: [])
    found = [reader.stored for reader in changes.select(list(source.files)).files]
    assert [(one.path, one.tag, one.commits) for one in found] == [
        (one.path, one.tag, one.commits) for one in whole
    ]


def filled(lake, days, partition_by=("site",)):
    lake.create(series(range(10), "0"), list(partition_by))
    for day in range(1, days):
        lake.append(series(range(10 * day, 10 * day + 10), str(day)))
    return lake


@slow_on_s3
def test_every_kind_of_commit_is_followed(any_lake, build):
    lake = filled(any_lake, 4)
    index = build(lake.source)
    for change, most in [
        (lambda: None, 0),
        (lambda: lake.append(series(range(40, 50), "a b/c=%20")), 1),
        (lambda: lake.mark_deleted([2, 9]), 1),
        (lambda: lake.mark_deleted([2, 4, 9]), 1),
        (lambda: lake.delete("id = 11"), 1),
        (lambda: lake.merge(series([20], "2", seed=1)), 2),
        (lambda: (lake.append(series([50, 51], "3")), lake.delete("id = 50"), lake.delete("id = 42")), 4),
        (lambda: lake.delete("site = '1'"), 3),
        (lake.compact, 6),
    ]:
        change()
        counts = follow(index)
        assert (counts["whole tables"], counts["whole plans"]) == (0, 0)
        assert counts["planned files"] <= most
        assert_in_the_logs_order(index, lake)
        assert_holds(index, lake)


@pytest.mark.parametrize("partition_by", [["site"], []])
def test_a_night_reads_as_much_of_a_long_table_as_of_a_short_one(lake, build, partition_by):
    index = build(filled(lake, 3, partition_by).source)
    found = []
    for first, more in ((100, 0), (200, 12)):
        for day in range(more):
            lake.append(series(range(1000 + 10 * day, 1010 + 10 * day), f"more {day}"))
        index.refresh()
        lake.append(series(range(first, first + 10), f"new {first}"))
        lake.delete(f"id = {first // 10 + 1}")
        counts = follow(index)
        found.append((counts["reads"] - counts["files.arrow"], counts["planned files"]))
    assert found[0] == found[1]
    assert_holds(index, lake)


def test_a_delta_log_that_cannot_tell_is_read_whole(delta, build):
    index = build(filled(delta, 3).source)

    def clean_up():
        delta.append(series(range(30, 40), "3"))
        delta.delete("id = 5")
        table = delta.load()
        table.create_checkpoint()
        table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
        for commit in sorted(Path(delta.uri, "_delta_log").glob("*.json"))[:4]:
            commit.unlink()

    def make_again():
        version = delta.load().version()
        shutil.rmtree(delta.uri)
        filled(delta, version + 2)

    def restore():
        delta.delete("site = '1'")
        index.refresh()
        delta.load().restore(2)

    wider = series(range(900, 910), "wide").append_column("note", pa.array(["new"] * 10))
    for number, change in enumerate((clean_up, make_again, restore, lambda: delta.add_column(wider))):
        change()
        assert follow(index)["whole tables"] == 1
        assert_holds(index, delta)
        delta.append(series(range(500 + 10 * number, 510 + 10 * number), "x"), schema_mode="merge")
        assert follow(index)["whole tables"] == 0
        assert_holds(index, delta)


def test_an_iceberg_history_that_cannot_tell_is_planned_whole(iceberg, build):
    index = build(filled(iceberg, 3).source)

    def expire():
        iceberg.delete("id = 5")
        iceberg.load().maintenance.expire_snapshots().older_than(datetime.now(UTC)).commit()

    def make_again():
        iceberg.catalog.drop_table("db.table")
        filled(iceberg, 2)

    def roll_back():
        table = iceberg.load()
        table.manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()

    for number, change in enumerate((expire, make_again, roll_back)):
        change()
        assert follow(index)["whole tables"] == 1
        iceberg.append(series(range(500 + 10 * number, 510 + 10 * number), "x"))
        assert follow(index)["whole tables"] == 0
        assert_holds(index, iceberg)
    iceberg.delete_equal(series([3], "0"), ["id"])
    assert follow(index)["whole tables"] == 1
    iceberg.append(series([3], "0", seed=1))
    assert follow(index)["whole tables"] == 0
    assert len(index) == 20


def test_an_index_that_recorded_no_log_reads_the_table_whole_once(lake, build, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(excerpts, "LARGE", 10**6)
        index = build(filled(lake, 3).source)
    for day, whole in ((3, 1), (4, 0)):
        lake.append(series(range(10 * day, 10 * day + 10), str(day)))
        assert follow(index)["whole plans"] == whole
    assert_holds(index, lake)


@slow_on_ray
def test_signals_in_a_table_are_corrected_by_later_commits(lake, build, engine):
    def day(number, seed=0):
        table = day_of(number, seed=seed)
        return table.append_column("day", pa.array([number] * len(table)))

    lake.create(pa.concat_tables(map(day, range(16))), ["day"])
    options = {"window": 8, "shard_size": 72, "duplicates": "last", "engine": engine}
    index = build(lake.source, **options)
    for rows in (day(16), day(15, seed=1)[:30], day(15, seed=2)[10:20]):
        lake.append(rows)
        counts = follow(index)
        assert counts["whole tables"] == counts["whole plans"] == 0
    query = np.sin(np.arange(8))
    fresh = build(lake.source, "fresh", **options | {"engine": "local"})
    assert index.within(query, 1e9).to_arrow() == fresh.within(query, 1e9).to_arrow()


@pytest.mark.parametrize(
    "values",
    [
        pa.array([True, False, None]),
        pa.array([date(2020, 1, 2), date(1960, 1, 1), None]),
        pa.array([datetime(2020, 1, 2), datetime(2020, 1, 2, 3, 4, 5, 6), None], pa.timestamp("us", "UTC")),
        pa.array([datetime(2020, 1, 2), datetime(2020, 1, 2, 3, 4, 5, 6), None], pa.timestamp("us")),
        pa.array([Decimal("1.50"), Decimal("20.00"), None], pa.decimal128(6, 2)),
        pa.array([0.1, -2.0, None]),
        pa.array(["007", "é ü+%", None]),
    ],
    ids=lambda values: str(values.type),
)
def test_a_commits_partition_values_are_read_as_the_library_reads_them(tmp_path, build, values):
    delta, rows = Delta(str(tmp_path)), series(range(3)).set_column(2, "site", values)
    delta.create(rows[:1], ["site"])
    index = build(delta.source)
    delta.append(rows[1:])
    assert follow(index)["whole tables"] == 0
    assert_in_the_logs_order(index, delta)
    assert_holds(index, delta)


@pytest.mark.parametrize("kind", "iup")
@pytest.mark.parametrize("optimized", [False, True])
def test_a_deletion_vector_is_read_in_every_form(tmp_path, kind, optimized):
    rng = np.random.default_rng(0)
    dense = 2**16 + rng.choice(2**16, 5000, replace=False)
    for rows in (
        [7],
        range(9, 9000),
        np.concatenate([dense, rng.integers(2**20, size=99), range(10**6, 1_070_000)]),
    ):
        bitmap = BitMap64(map(int, rows))
        if optimized:
            bitmap.run_optimize()
        data, name = struct.pack("<I", 1681511377) + bitmap.serialize(), uuid.uuid4()
        stored = tmp_path / "ab" / f"deletion_vector_{name}.bin"
        framed = b"\1" + struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))
        Store(stored).write("", framed)
        text = {"i": z85(data), "u": "ab" + z85(name.bytes), "p": str(stored)}[kind]
        described = {"storageType": kind, "pathOrInlineDv": text, "offset": 1, "sizeInBytes": len(data)}
        described["cardinality"] = len(bitmap)
        assert read_vector(Store(tmp_path), described, str).positions().tolist() == list(bitmap)
    stored.write_bytes(framed[:-5] + bytes([framed[-5] ^ 1]) + framed[-4:])
    with pytest.raises(InputError, match="deletion vector"):
        read_vector(Store(tmp_path), described | ({"cardinality": 1} if kind == "i" else {}), str)


def z85(data):
    alphabet = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = np.frombuffer(data + bytes(-len(data) % 4), ">u4").tolist()
    return "".join(alphabet[word // 85**power % 85] for word in words for power in range(4, -1, -1))
