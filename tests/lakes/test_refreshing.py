"""An index follows its table: a refresh gives what a fresh build would, and builds only what changed."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, WriterProperties
from pyiceberg.table import StaticTable

from distindex.errors import InputError
from distindex.store.objects import Store
from distindex.tables.lakes.credentials import delta_options, store_of
from tests import naive
from tests.lakes.writers import LENGTH, Delta, Iceberg, rows_of, series

QUERY = naive.walks(1, LENGTH, seed=9)[0]


def everything(index):
    return index.knn(QUERY, k=len(index) + 1, exclusion=0).to_arrow()


def assert_holds(index, lake, kept="site"):
    """Exactly the rows that the table's library reads, each at its true distance."""
    rows = lake.read().to_pydict()
    true = naive.window_matches([np.array(values) for values in rows["values"]], QUERY)
    found = everything(index).to_pydict()
    for name in ("id", kept):
        assert found[name] == [rows[name][number] for _, number, _ in true]
    np.testing.assert_allclose(found["distance"], [distance for distance, *_ in true], rtol=1e-12)


def current(lake):
    table = lake.load()
    return (
        {"version": table.version()}
        if isinstance(lake, Delta)
        else {"snapshot_id": table.current_snapshot().snapshot_id}
    )


def test_each_change_builds_only_its_own_shards(any_lake, build):
    lake = any_lake
    lake.create(series(range(10), "a"), ["site"])
    lake.append(series(range(10, 20), "007"))
    index = build(lake.source)
    assert_holds(index, lake)
    wider = series(range(40, 50), "d").append_column("note", pa.array(["new"] * 10))
    for change, built, reused in [
        (lambda: None, 0, 2),
        (lambda: lake.append(series(range(20, 30), "c")), 1, 2),
        (lambda: lake.mark_deleted([2, 9]), 1, 2),
        (lambda: lake.delete("id = 11"), 1, 2),
        (lambda: lake.merge(series([20], "c", seed=1)), 1, 2),
        (lambda: lake.add_column(wider), 1, 3),
        (lambda: lake.delete("site = '007'"), 0, 3),
    ]:
        change()
        refreshed = index.refresh()
        assert (refreshed.built, refreshed.reused) == (built, reused)
        assert current(lake).items() <= index.info()["snapshot"].items()
        assert_holds(index, lake)
    lake.add_column(series([60], "a").append_column("note", pa.array(["late"])))
    for change in (lake.compact, lambda: lake.overwrite(wider)):
        change()
        index.refresh()
        assert_holds(index, lake)


def readings(ids, times, day):
    id_, time = (grid.ravel() for grid in np.meshgrid(ids, times, indexing="ij"))
    return pa.table({"id": id_, "time": time, "value": np.sin(time * (id_ + 1.0)), "day": [day] * len(time)})


@pytest.mark.parametrize(
    ("options", "engine"),
    [({}, "local"), ({"window": LENGTH}, "ray")],
    ids=["series", "signals"],
    indirect=["engine"],
)
def test_a_long_table_with_dead_rows_is_indexed_as_its_live_rows_are(delta, build, options, engine):
    options = options | {"values": "value", "time": "time", "id": "id", "columns": [], "engine": engine}
    small_groups = WriterProperties(max_row_group_size=12)
    delta.create(readings(range(40), range(LENGTH), 0), ["day"], writer_properties=small_groups)
    index = build(delta.uri, **options | {"shard_size": 8})
    delta.mark_deleted([*range(LENGTH, 4 * LENGTH), *range(20 * LENGTH, 21 * LENGTH)])
    if "window" in options:
        delta.append(readings(range(5, 10), range(LENGTH, 12), 1))
    index.refresh()
    expected = everything(build(delta.read().drop_columns("day"), "plain", **options | {"engine": "local"}))
    assert len(expected) == (56 if "window" in options else 36)
    assert rows_of(everything(index).select(expected.schema.names)) == rows_of(expected)


def correction(value):
    return pa.table({"id": [0], "time": [0], "value": [value], "day": [0]})


LAST = {"values": "value", "time": "time", "id": "id", "duplicates": "last"}
each_layout = pytest.mark.parametrize("options", [LAST, LAST | {"window": 4}], ids=["series", "signals"])


@each_layout
def test_the_last_duplicate_is_the_one_committed_last(lake, build, options, caplog):
    lake.create(readings(range(3), range(LENGTH), 0))
    index = build(lake.source, **options)
    for number in range(1, 3):
        lake.append(correction(100.0 + number))
        index.refresh()
        assert np.ravel(index.get(0))[0] == 100 + number
        lake.delete(f"id = {number}")
        index.refresh()
        assert np.ravel(index.get(0))[0] == 100 + number
    assert "cannot tell" not in caplog.text


def test_a_renamed_column_is_refused_until_a_rebuild_names_it(iceberg, build):
    iceberg.create(series(range(10)).append_column("other", pa.array(["x"] * 10)))
    index = build(iceberg.source, columns=["site"])
    iceberg.rename({"other": "unused"})
    assert index.refresh().built == 0
    iceberg.rename({"site": "place"})
    with pytest.raises(InputError, match=r"'site' of .* were renamed or dropped.*rebuild"):
        index.refresh()
    iceberg.rename({"unused": "site"})
    with pytest.raises(InputError, match=r"'site' of .* are not those that were indexed"):
        index.refresh()
    index.rebuild(columns=["site", "place"])
    assert index.refresh().built == 0
    assert_holds(index, iceberg)
    assert_holds(index, iceberg, "place")


def damage(folder):
    for path in Path(folder).glob("shards/*/*.npy"):
        path.write_bytes(path.read_bytes()[:-1])


def test_rebuild_and_repair(lake, build, tmp_path):
    lake.create(series(range(10)))
    lake.mark_deleted([4])
    index = build(lake.source)
    damage(tmp_path / "index")
    index.repair()
    assert_holds(index, lake)
    for number, options in enumerate([{}, {"columns": ["site"]}]):
        lake.append(series([10 + number]))
        index.rebuild(**options)
        assert_holds(index, lake)


def test_a_delta_table_is_followed_from_an_old_version_and_to_a_copy(delta, build, tmp_path):
    delta.create(series(range(10)))
    delta.append(series(range(10, 20)))
    index = build(delta.load(version=0))
    assert (len(index), index.refresh().built, len(index)) == (10, 1, 20)
    copy = shutil.copytree(delta.uri, tmp_path / "copy", copy_function=shutil.copy)
    assert (index.refresh(copy).built, index.info()["source"]) == (0, str(copy))
    assert (index.refresh(DeltaTable(copy, version=0)).built, len(index)) == (0, 10)
    delta.delete(None)
    with pytest.raises(InputError, match="now empty"):
        index.refresh(delta.uri)
    with pytest.raises(InputError, match="empty"):
        build(delta.uri, "empty")


def test_a_metadata_file_is_followed_only_where_the_current_one_is_certain(iceberg, build, caplog):
    iceberg.create(series(range(10)))
    first = iceberg.load().metadata_location
    index = build(first)
    assert index.refresh().version == 1
    iceberg.append(series(range(10, 20)))
    with pytest.raises(InputError, match="only its catalog knows"):
        index.refresh()
    assert (index.rebuild().built, len(index)) == (1, 10)
    assert "reading the snapshot that was last indexed" in caplog.text
    index.refresh(StaticTable.from_metadata(iceberg.load().metadata_location))
    assert_holds(index, iceberg)

    folder = Store(f"{iceberg.uri}/metadata")
    folder.write("version-hint.text", first.rpartition("/")[2].encode())
    with pytest.raises(InputError, match="only its catalog knows"):
        build(iceberg.uri, "stale")
    folder.write("version-hint.text", b"8\n")
    for number in (8, 9):  # a hint may lag
        iceberg.append(series([20 + number]))
        folder.write(f"v{number}.metadata.json", Store(iceberg.load().metadata_location).read())
    index.refresh()
    assert_holds(index, iceberg)
    assert_holds(build(iceberg.uri, "by folder"), iceberg)


@pytest.mark.parametrize("commits", [0, 2, 4])
@pytest.mark.parametrize("kept", [5, 2], ids=["all metadata", "early metadata deleted"])
def test_metadata_numbers_restart_when_a_table_is_made_again(iceberg, build, kept, commits):
    iceberg.create(series([0]))
    for number in range(1, 4):
        iceberg.append(series([number]))
    index = build(iceberg.load().metadata_location)
    folder = Path(iceberg.uri, "metadata")
    for path in sorted(folder.glob("*.json"))[:-kept]:
        path.unlink()
    iceberg.catalog.drop_table("db.table")
    iceberg.create(series([10]))
    for number in range(commits):
        iceberg.append(series([11 + number]))
    for path in folder.iterdir():  # as in a copy
        os.utime(path, (0, 0))
    current = iceberg.load().metadata_location
    with pytest.raises(InputError, match=f"only its catalog knows.*the newest is {Path(current).name}"):
        index.refresh()
    index.refresh(current)
    (folder / "00000-failed.metadata.json").touch()
    assert index.refresh().built == 0
    assert_holds(index, iceberg)


def test_a_version_hint_is_stale_once_a_catalog_has_adopted_the_table(iceberg, build):
    iceberg.create(series(range(10)))
    folder = Store(f"{iceberg.uri}/metadata")
    folder.write("v5.metadata.json", Store(iceberg.load().metadata_location).read())
    folder.write("version-hint.text", b"5")
    index = build(iceberg.uri)
    iceberg.catalog.register_table("db.adopted", f"file://{folder.url('v5.metadata.json')}").delete("id < 5")
    with pytest.raises(InputError, match=r"only its catalog knows.*the newest is 00000-"):
        index.refresh()


def test_a_catalog_whose_address_may_be_secret_must_be_configured(iceberg, build, tmp_path, monkeypatch):
    iceberg.create(series(range(10)))
    uri = iceberg.catalog.properties["uri"]
    iceberg.catalog.properties |= {"uri": f"{uri}?password=hunter22", "token": "hunter22"}
    index = build(iceberg.source)
    iceberg.append(series([10]))
    with pytest.raises(
        InputError, match=r"catalog 'lake' cannot say what db\.table holds.*\.pyiceberg\.yaml"
    ):
        index.refresh()
    damage(tmp_path / "index")
    assert (index.repair().repaired, len(index)) == (1, 10)
    index.refresh(iceberg.load().metadata_location)
    assert_holds(index, iceberg)
    iceberg.append(series([11]))
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__URI", uri)
    index.refresh()
    assert_holds(index, iceberg)
    assert not any(b"hunter22" in path.read_bytes() for path in (tmp_path / "index").rglob("*.*"))


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_storage_options_reach_the_library_and_are_not_stored(s3, kind, build, tmp_path, monkeypatch):
    lake = Delta(s3) if kind == "delta" else Iceberg(s3, tmp_path)
    lake.create(series(range(10)))
    source = lake.uri if kind == "delta" else lake.load().metadata_location
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    options = {"key": "someone", "secret": "hunter22", "client_kwargs": {"endpoint_url": endpoint}}
    with monkeypatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"{endpoint}/no/such/place")
        index = build(source, storage_options=options)
        assert (len(index), index.refresh().built) == (10, 0)
        if kind == "delta":
            own = delta_options(Store(source, options))
            assert len(build(DeltaTable(source, storage_options=own), "by object")) == 10
    assert "hunter22" not in json.dumps(index.info(), default=str)
    assert not any(b"hunter22" in path.read_bytes() for path in tmp_path.rglob("*.json"))


def test_options_are_translated(s3):
    anonymous = delta_options(
        Store(f"{s3}-absent", {"anon": True, "client_kwargs": {"region_name": "eu-west-1"}})
    )
    assert (anonymous["aws_skip_signature"], anonymous["aws_region"]) == ("true", "eu-west-1")
    assert "aws_access_key_id" not in anonymous
    azure = delta_options(Store("az://b", {"connection_string": "AccountName=me;AccountKey=k=="}))
    assert azure == {"azure_storage_account_name": "me", "azure_storage_account_key": "k=="}
    given = {"key": "a", "secret": "b", "token": "c", "requester_pays": True}
    own = {"s3.access-key-id": "x", "s3.secret-access-key": "y", "s3.region": "r", "token": "the catalog's"}
    assert store_of("s3://b", given, own).options == {
        "key": "x",
        "secret": "y",
        "requester_pays": True,
        "client_kwargs": {"region_name": "r"},
    }


@pytest.mark.parametrize("words", [["None", "NaN", "north", None], ["NA", "null", "1", None]])
def test_a_partitions_words_for_null_are_words(lake, build, words):
    lake.create(series(range(4)).set_column(2, "site", [words]), ["site"])
    index = build(lake.source)
    for where, ids in [
        ("site is null", [3]),
        ("site is not null", [0, 1, 2]),
        (f"site != '{words[2]}'", [0, 1]),
    ]:
        assert sorted(np.ravel(index.knn(QUERY, 4, where=where).ids)) == ids
