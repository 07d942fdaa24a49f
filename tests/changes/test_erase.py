"""After an erasure, a search of every object's bytes finds neither the id nor the values."""

import io
import shutil
from math import inf

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.errors import DistindexError, ExpiredError, InputError, StoreError
from distindex.store.objects import Store
from tests import naive
from tests.index.conftest import write_parquet
from tests.maintenance.faults import as_format_1, stalled
from tests.maintenance.lake import Lake, assert_holds
from tests.signals.lakes import day_of, write_day

WALKS = naive.walks(8, 24)
#: It is the greatest, so that the shards' statistics hold it too.
SECRET = "zz-patient-4711"
IDS = [*"abcdefg", SECRET]
TABLES = {
    "series": (pa.table({"id": IDS, "values": list(WALKS)}), {}),
    "windows": (pa.table({"id": IDS, "values": list(WALKS)}), {"window": 8}),
    "readings": (
        pa.table({"id": np.repeat(IDS, 24), "time": np.tile(np.arange(24), 8), "value": WALKS.ravel()}),
        {"window": 8, "values": "value", "time": "time"},
    ),
}


def unpacked(key, data):
    """An object's bytes, with those of an Arrow file also as they are once decompressed."""
    if not key.endswith(".arrow"):
        return data
    table = pa.ipc.open_file(data).read_all()
    with pa.ipc.new_stream(sink := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return data + sink.getvalue()


def traces(uri):
    store = Store(uri)
    needles = [SECRET.encode(), *(value.tobytes() for value in WALKS[-1])]
    contents = {info.key: unpacked(info.key, store.read(info.key)) for info in store.list()}
    return {key.rpartition("/")[2] for key, data in contents.items() if any(one in data for one in needles)}


@pytest.mark.parametrize("origin", ["file", "memory", "append"])
@pytest.mark.parametrize("kind", TABLES)
def test_no_object_holds_the_id_or_the_values(tmp_path, kind, origin):
    table, options = TABLES[kind]
    write_parquet(tmp_path / "source.parquet", table[: len(table) // 2] if origin == "append" else table)
    data = table if origin == "memory" else tmp_path / "source.parquet"
    index = distindex.build(data, tmp_path / "index", engine="local", **options)
    if origin == "append":
        index.append(table[len(table) // 2 :])
    assert {"rows.arrow", "bundles.arrow"} < traces(index.uri)
    erased = index.erase([("id", "=", SECRET)])
    assert (erased.deleted, erased.version) == (17 if options else 1, index.version)
    assert not traces(index.uri)
    index.rebuild()
    assert not traces(index.uri)
    np.testing.assert_array_equal(index.get(IDS[:-1]), WALKS[:-1])


def test_an_id_that_a_refresh_dropped_goes_from_the_manifests_of_format_1(root):
    table, _ = TABLES["series"]
    write_parquet(f"{root}/source/0.parquet", table)
    uri = distindex.build(f"{root}/source", f"{root}/index", engine="local").uri
    as_format_1(uri)
    index = distindex.open(uri, engine="local")
    index.restore(1)
    write_parquet(f"{root}/source/0.parquet", table[:-1])
    index.refresh()
    before = [version[:5] for version in index.history()]
    assert {"0000000001.json", "0000000002.json"} < traces(uri)
    assert index.erase().deleted == 0
    assert not traces(uri)
    assert [version[:5] for version in index.history()][:3] == before
    with pytest.raises(ExpiredError):
        distindex.open(uri, version=1)


def test_the_id_of_a_row_that_was_skipped_goes_too(build):
    index = build(pa.table({"id": ["a", SECRET], "values": [WALKS[0], WALKS[1] * np.nan]}), on_bad="skip")
    assert "receipt.json" in traces(index.uri)
    index.erase([("id", "=", SECRET)])
    assert (traces(index.uri), index.skipped, index.verify().ok) == (set(), 1, True)


def test_an_id_that_is_a_header_cannot_be_erased_and_that_is_said(build):
    index = build(pa.table(dict(zip(IDS, WALKS, strict=True))), layout="columns")
    with pytest.raises(InputError, match="headers"):
        index.erase([("id", "=", SECRET)])
    assert index.delete([("id", "=", SECRET)]).deleted == 1


def test_a_role_that_may_not_delete_is_told_before_anything_changes(s3, proxy):
    lake = Lake(s3, days=1)
    lake.build()
    before = lake.objects()
    proxy.spoil("DELETE ", "AccessDenied", inf)
    with pytest.raises(StoreError, match="erasing must delete under shards/, so nothing was changed"):
        lake.open(storage_options=proxy.options()).erase("id = 3")
    assert lake.objects() == before


def test_without_the_source_that_it_needs_it_changes_nothing(tmp_path):
    lake = Lake(tmp_path, "long windows")
    index = lake.build()
    shutil.rmtree(lake.store.uri)
    with pytest.raises(DistindexError, match="lake"):
        index.erase("id = 3")
    assert index.reload() == 1
    assert_holds(index, lake.series)


@pytest.mark.parametrize("change", ["erase", "delete"])
def test_readings_do_not_come_back_from_a_file_that_changed_before_the_call(build, tmp_path, change):
    for day in range(3):
        write_day(tmp_path / "lake", day)
    index = build(tmp_path / "lake", window=8, values="value", time="time")
    write_day(tmp_path / "lake", 1, day_of(1, seed=1))
    write_day(tmp_path / "lake", 3)
    assert getattr(index, change)("id = 1 and day = 1").deleted == 24
    assert len(index.get(1)) == 3 * 24


def test_a_second_erasure_commits_nothing(build):
    index = build(WALKS)
    version = index.erase("id = 1").version
    assert index.erase("id = 1") == distindex.Erased(version, 0, 0)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("change", ["compact", "rebuild"])
def test_a_writer_that_an_erasure_overtakes_leaves_no_copy(build, kind, change):
    table, options = TABLES[kind]
    index = build(table, **options)
    index.delete("id = a")
    rival = distindex.open(index.uri, engine="local")
    with stalled(index.uri, "before write .*(codes|readings)", lambda: rival.erase([("id", "=", SECRET)])):
        index.compact(share=0) if change == "compact" else index.rebuild()
    assert not traces(index.uri)
    index.verify()
