"""Damage gives an error that names the object, or does not matter; it never gives a wrong answer."""

import pytest

from distindex.errors import CorruptError
from distindex.store.objects import Store
from tests.maintenance.lake import Lake, assert_holds

SHARED = ["codes-0.npy", "head-0.npz", "rows.arrow", "0000000001.json"]
OBJECTS = [
    *(("list", name) for name in [*SHARED, "series-0.npy"]),
    *(("long windows", f"{name}.npy") for name in ("starts-0", "signal", "gaps")),
    ("long windows", "times.npz"),
    ("windows", "offsets.npy"),  # where there are parts, queries take the offsets from those
]


def flipped(data):
    middle = max(len(data) // 2, min(256, len(data) - 1))
    return data[:middle] + bytes([data[middle] ^ 4]) + data[middle + 1 :]


def search(lake, **options):
    """Queries that between them need every object."""
    index = lake.open(**options)
    assert_holds(index, lake.series)
    if "windows" in lake.layout:
        index.knn([1.0, 3.0, 2.0])


@pytest.mark.parametrize("root", ["disk", pytest.param("s3", marks=pytest.mark.slow)], indirect=True)
@pytest.mark.parametrize(("layout", "name"), OBJECTS)
def test_damage_to_any_object_is_named_by_queries_and_by_verify(root, layout, name):
    lake = Lake(root, layout, days=1)
    index, store = lake.build(), Store(lake.uri)
    (key,) = (key for key in lake.objects() if key.endswith(name))
    whole = store.read(key)
    for spoiled in (flipped(whole), whole[:-1], *[None] * ("json" not in name)):
        store.delete([key]) if spoiled is None else store.write(key, spoiled)
        for use in (lambda: search(lake, cache_size=0), index.verify):
            with pytest.raises(CorruptError, match=key):
                use()
    store.write(key, whole)
    search(lake)


def test_damage_under_an_open_index_is_noticed(lake):
    assert_holds(index := lake.build(), lake.series)
    path = lake.path("shards/*/codes-0.npy")
    path.write_bytes(flipped(path.read_bytes()))
    with pytest.raises(CorruptError, match=r"codes-0\.npy"):
        assert_holds(index, lake.series)


def test_series_that_change_places_are_noticed(lake):
    index, (one, other, _) = lake.build(), lake.path("shards").glob("*/series-0.npy")
    one.write_bytes(other.read_bytes())
    with pytest.raises(CorruptError, match="fails its checksum"):
        assert_holds(index, lake.series)


def test_a_damaged_receipt_harms_no_query_and_may_be_deleted(lake):
    index, receipt = lake.build(), lake.path("shards/*/receipt.json")
    receipt.write_bytes(flipped(receipt.read_bytes()))
    search(lake)
    with pytest.raises(CorruptError, match=r"receipt\.json is damaged.*may be deleted"):
        index.verify()
    receipt.unlink()
    assert index.verify().objects == 15


@pytest.mark.parametrize("engine", ["local", pytest.param("ray", marks=pytest.mark.slow)], indirect=True)
def test_verify_names_every_damaged_object(lake, engine):
    lake.build()
    keys = [key for key in lake.objects("shards") if key.endswith(("rows.arrow", "series-0.npy"))]
    for key in keys:
        Store(lake.uri).write(key, b"spoiled")
    with pytest.raises(CorruptError) as caught:
        lake.open(engine=engine).verify()
    assert [str(caught.value).count(key) for key in keys] == [1] * 6


@pytest.mark.parametrize("layout", ["list", "long windows"])
def test_damage_to_the_cache_changes_no_answer(s3, tmp_path, layout):
    lake, cache = Lake(s3, layout, days=1), tmp_path / "cache"
    assert_holds(index := lake.build(cache_dir=cache), lake.series)
    for spoil in (flipped, lambda data: data[:10]):
        copies = list(cache.iterdir())
        assert len(copies) >= 3
        for copy in copies:
            copy.write_bytes(spoil(copy.read_bytes()))
        assert_holds(index, lake.series)
        search(lake, cache_dir=cache)


def test_an_index_keeps_within_its_cache_size_and_verify_leaves_the_cache_alone(s3, tmp_path, monkeypatch):
    lake, cache = Lake(s3), tmp_path / "cache"
    monkeypatch.setenv("DISTINDEX_CACHE_DIR", str(cache))
    index = lake.build(cache_size="30KB")
    for _ in range(2):
        assert_holds(index, lake.series)
    copies = {path: path.stat().st_size for path in cache.glob("*.pages")}
    assert 0 < sum(copies.values()) <= 30_000 < index.info()["bytes"]
    index.verify()
    assert set(cache.glob("*.pages")) == copies.keys()
