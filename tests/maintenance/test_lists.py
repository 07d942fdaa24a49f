"""A version is a small root and some lists, which it shares with the versions before it."""

import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.errors import CorruptError, ExpiredError, UnknownIdError
from distindex.index.format import id_filters, lists
from distindex.index.upkeep import vacuum
from distindex.store.objects import Store
from tests import naive
from tests.maintenance.faults import intercepted, stalled
from tests.maintenance.lake import NOW, Lake, assert_holds, assert_tidy


@pytest.fixture
def lake(tmp_path, monkeypatch):
    """Forty shards, in lists of a few each."""
    monkeypatch.setattr(lists, "LIST_BYTES", 8000)
    return Lake(tmp_path, days=40)


def lists_of(index):
    return {pointer.key for pointer in index._manifest.pointers if "bundles.arrow" in pointer.objects}


def test_a_change_writes_only_the_lists_that_it_touches(lake):
    index = lake.build()
    assert len(lists_of(index)) > 4
    for change in (
        lambda: lake.write(40),
        lambda: lake.remove(7),
        lambda: lake.write(20),
        lambda: lake.write(41),
    ):
        before = lists_of(index)
        change()
        index.refresh()
        assert len(lists_of(index) - before) <= 2
        assert_holds(lake.open(), lake.series)
    before = lists_of(index)
    index.delete("id = 3")
    assert lists_of(index) == before
    index.vacuum(**NOW)
    assert_tidy(lake)


def test_many_small_commits_do_not_leave_many_small_lists(lake):
    index = lake.build()
    for day in range(40, 60):
        lake.write(day)
        index.refresh()
    sizes = [len(Store(lake.uri).read(key)) for key in lists_of(index)]
    assert max(sizes) <= lists.LIST_BYTES
    assert sum(size < lists.LIST_BYTES / 3 for size in sizes) <= 1


def test_a_root_is_small_and_holds_nothing_of_the_users(lake):
    lake.build().delete("id = 3")
    for key in lake.objects("versions"):
        root = Store(lake.uri).read(key)
        assert len(root) < 500
        assert not any(word in root for word in (b"lake", b"day", b"values"))


def test_history_reads_only_roots_and_reload_only_new_lists(lake):
    index, reader, read = lake.build(), lake.open(), []
    before = lists_of(index)
    lake.write(40)
    index.refresh()
    with intercepted(
        lake.uri, lambda moment, operation, key: read.append(key) if operation == "read" else None
    ):
        assert [version.shards for version in reader.history()] == [40, 41]
        assert {key.partition("/")[0] for key in read} == {"versions"}
        reader.reload()
    assert {key for key in read if key.endswith("bundles.arrow")} == lists_of(index) - before


@pytest.mark.parametrize("name", ["contents.json", "bundles.arrow", "files.arrow"])
@pytest.mark.parametrize(
    "harm", [os.remove, lambda path: path.write_bytes(path.read_bytes()[::-1])], ids=["lost", "changed"]
)
def test_a_damaged_list_is_named_and_an_earlier_version_restores(tmp_path, name, harm):
    lake = Lake(tmp_path)
    index, series = lake.build(), lake.series
    lake.write(3)
    index.refresh()
    harm(Path(lake.uri, next(one.key for one in index._manifest.pointers if one.object == name)))
    for use in (lake.open, index.verify, index.refresh):
        with pytest.raises(CorruptError, match=name):
            use()
    assert_holds(lake.open(version=index.restore(1)), series)
    index.vacuum(**NOW)
    assert_tidy(lake)


def test_opening_goes_on_to_the_next_version_if_its_lists_are_vacuumed_meanwhile(tmp_path):
    lake = Lake(tmp_path)
    index = lake.build()
    lake.write(3)
    with stalled(lake.uri, "before read .*contents", lambda: (index.refresh(), index.vacuum(**NOW))):
        assert_holds(lake.open(), lake.series)
    with pytest.raises(ExpiredError):
        lake.open(version=1)
    assert index.verify(since=1).shards == 4


def test_a_long_list_of_the_condemned_is_not_repeated(lake, monkeypatch):
    monkeypatch.setattr(vacuum, "MOST_REPEATED", 10)
    index = lake.build()
    index.rebuild()
    assert index.vacuum(**NOW).version == 4
    assert lake.open()._manifest.condemned == []
    assert_tidy(lake)


@pytest.mark.parametrize("spell", [int, "id-{}".format], ids=["numbers", "text"])
@pytest.mark.parametrize("each", [20, 1100], ids=["in entries", "in objects"])
def test_a_lookup_among_unordered_ids_reads_few_shards_ids(root, spell, each):
    series = naive.walks(12 * each, 8)
    ids = [spell(number) for number in np.random.default_rng(0).permutation(len(series))]
    uri = distindex.build(
        pa.table({"id": ids, "values": list(series)}), root, shard_size=each, engine="local"
    ).uri
    index, read = distindex.open(uri, engine="local", cache_size=0), set()
    with intercepted(uri, lambda moment, operation, key: read.add(key)):
        np.testing.assert_array_equal(index.get(ids[50]), series[50])
        with pytest.raises(UnknownIdError):
            index.get(spell(10**6))
    assert sum(key.endswith("rows.arrow") for key in read) == 1
    np.testing.assert_array_equal(index.get(ids[::37]), series[::37])
    np.testing.assert_array_equal(
        distindex.open(uri, engine="local").get(ids[:: 3 * each]), series[:: 3 * each]
    )


def test_a_damaged_page_of_a_filter_is_an_error_and_not_a_missing_id(tmp_path):
    ids = np.random.default_rng(0).permutation(3300)
    distindex.build(
        pa.table({"id": ids, "values": list(naive.walks(3300, 4))}), tmp_path, shard_size=1100, engine="local"
    )
    for path in tmp_path.glob("shards/*/ids.npy"):
        path.write_bytes(path.read_bytes()[:256].ljust(path.stat().st_size, b"\0"))
    with pytest.raises(CorruptError, match=r"ids\.npy"):
        distindex.open(tmp_path, engine="local").get(1500)


@pytest.mark.parametrize(
    "kind",
    [pa.int8(), pa.uint64(), pa.float32(), pa.string(), pa.binary(), pa.date32(), pa.decimal128(20, 1)],
    ids=str,
)
def test_a_filter_passes_all_its_ids_and_few_others(kind):
    numbers = pa.array(range(-128, 128) if kind == pa.int8() else range(4000), pa.int32())
    every = (numbers.cast(pa.string()) if kind == pa.binary() else numbers).cast(kind)
    pages = id_filters.id_filter(every[len(every) // 2 :])
    hashes = id_filters.id_hashes(every)
    passed = id_filters.passes(pages[id_filters.pages_of(hashes, len(pages))], id_filters.bits_of(hashes))
    assert passed[len(every) // 2 :].all()
    assert passed[: len(every) // 2].mean() < 0.01
