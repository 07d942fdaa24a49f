"""What `build` takes, and what it says about bad input."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import distindex
from distindex.store.objects import Store
from tests import naive
from tests.index.conftest import list_column, write_parquet, write_sites

SERIES = naive.walks(60, 12).round(2)
IDS = np.arange(60) + 100
TABLE = pa.table({"id": IDS, "values": list_column(SERIES)})
LONG = pa.table({"id": IDS.repeat(12), "t": np.tile(np.arange(12), 60), "x": SERIES.ravel()}).take(
    np.arange(720)[::-1]
)
FORMS = {
    "table": (TABLE, {}),
    "pandas": (TABLE.to_pandas(), {}),
    "polars": (pl.from_arrow(TABLE), {}),
    "large list": (TABLE.cast(pa.schema({"id": pa.int64(), "values": pa.large_list(pa.float64())})), {}),
    "fixed list": (TABLE.cast(pa.schema({"id": pa.int64(), "values": pa.list_(pa.float64(), 12)})), {}),
    "wide": (pd.DataFrame({"id": IDS} | {f"t{i}": SERIES[:, i] for i in range(12)}), {}),
    "long": (LONG, {"values": "x", "time": "t"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_answers(build, form):
    data, options = FORMS[form]
    index = build(data, shard_size=25, **options)
    assert index.info()["shards"] == 3
    naive.assert_knn(index.knn(SERIES[:3]), SERIES, SERIES[:3], 10, ids=IDS)


@pytest.mark.parametrize("form", ["table", "pandas", "wide"])
def test_queries_can_be_tables_too(build, form):
    assert build(TABLE).knn(FORMS[form][0], 1).ids == IDS.tolist()


def test_files_of_drifting_types_build_together_and_markers_are_ignored(build, tmp_path):
    narrow = SERIES[:30].astype(np.float32)
    write_parquet(tmp_path / "data/site=007/a.parquet", pa.table({"values": list_column(narrow)}))
    write_parquet(
        tmp_path / "data/site=1/a.parquet", pa.table({"note": ["x"] * 30, "values": list_column(SERIES[30:])})
    )
    for marker in ("_SUCCESS", "_temporary/0/part.parquet", "site=1/.a.parquet.crc"):
        Store(tmp_path / "data").write(marker, b"not a table")
    index, ids = (
        build(tmp_path / "data", shard_size=30),
        [f"site={s}/a.parquet:{r}" for s in ("007", 1) for r in range(30)],
    )
    naive.assert_knn(index.knn(SERIES[0], 60), np.vstack([narrow, SERIES[30:]]), SERIES[0], 60, ids=ids)
    assert index.knn(SERIES[0], 1).to_arrow().select(["site", "note"]).to_pylist() == [
        {"site": "007", "note": None}
    ]


@pytest.mark.parametrize("bad", [None, [1.0, None] * 6, [np.nan] * 12, [np.inf] * 12, [1.0] * 11])
def test_a_bad_row_is_named_or_skipped(engine, tmp_path, caplog, bad):
    rows = SERIES.tolist()
    rows[41] = bad
    write_parquet(tmp_path / "data/day=1/part.parquet", pa.table({"id": IDS, "values": rows}))
    with pytest.raises(distindex.InputError, match=r"row 41 of day=1/part.parquet \(id 141\)"):
        distindex.build(tmp_path / "data", tmp_path / "index", shard_size=20, engine=engine)
    with pytest.raises(FileNotFoundError, match="there is no index"):
        distindex.open(tmp_path / "index")
    index = distindex.build(tmp_path / "data", tmp_path / "index", on_bad="skip", engine=engine)
    assert (len(index), index.skipped, index.info()["skipped_rows"][0]["id"]) == (59, 1, 141)
    assert "1 bad row;" in caplog.text


def test_each_mistake_about_places_gets_one_clear_message(root):
    def refused(kind, message, *arguments, **options):
        with pytest.raises(kind, match=message) as caught:
            distindex.build(*arguments, engine="local", **options)
        assert isinstance(caught.value, distindex.DistindexError)

    write_sites(f"{root}/data", 30, 8)
    refused(FileNotFoundError, "nowhere", f"{root}/nowhere", f"{root}/index")
    refused(ValueError, "reading.*id.*values.*load", f"{root}/data", f"{root}/index", values="reading")
    write_parquet(f"{root}/empty/part.parquet", TABLE.slice(0, 0))
    refused(ValueError, "empty", f"{root}/empty", f"{root}/index")
    Store(root).write("cut/part.parquet", Store(root).read("data/site=oslo/part-0.parquet")[:-40])
    refused(ValueError, "part.parquet is truncated", f"{root}/cut", f"{root}/index")
    refused(
        ValueError, "nothing is left.*3 bad rows", np.full((3, 4), np.nan), f"{root}/index", on_bad="skip"
    )
    distindex.build(f"{root}/data", f"{root}/index", engine="local")
    refused(FileExistsError, "already exists.*overwrite", f"{root}/data", f"{root}/index")
    assert distindex.build(SERIES, f"{root}/index", mode="overwrite", engine="local").version == 2


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(distindex.NotFoundError, match="bucket of s3://no-such-bucket"):
        distindex.open("s3://no-such-bucket/index")
    for source, index in (("s3://no-such-bucket/data", f"{s3}/index"), (SERIES, "s3://no-such-bucket/index")):
        with pytest.raises(distindex.NotFoundError, match="no-such-bucket"):
            distindex.build(source, index, engine="local")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "append"}, "mode must be one of"),
        ({"transform": "svd"}, "transform must be one of"),
        ({"leaf_size": 0}, "leaf_size must be"),
        ({"stride": 2}, "give window as well"),
        ({"window": 10**6}, "limit is 65,536"),
        ({"window": 13}, "60 series shorter than the window"),
        ({"cache_size": "lots"}, "cache_size must be"),
    ],
)
def test_wrong_options(build, options, message):
    with pytest.raises(distindex.InputError, match=message):
        build(SERIES, **options)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda index: index.knn(np.ones(11)), "length 11, but .* length 12"),
        (lambda index: index.knn(SERIES[0], 0), "k must be a whole number of at least 1"),
        (lambda index: index.knn(SERIES[0], 2.5), "k must be"),
        (lambda index: index.knn(SERIES[0], 10**9), "limit is 1,000,000"),
        (lambda index: index.knn(np.zeros((400_000, 12)), 60), "limit of 20,000,000 rows"),
        (lambda index: index.knn([SERIES[0], [1] * 11 + [None]]), "query 1 has nan at position 11"),
        (lambda index: index.knn(np.ma.masked_less(SERIES[0], 0)), "query 0 has nan"),
        (lambda index: index.knn([[1, 2], [3]]), "one length"),
        (lambda index: index.knn(SERIES[0] * 1j), "real numbers"),
        (lambda index: index.knn(np.ones((2, 2, 12))), "shape"),
        (lambda index: index.knn(SERIES[0], epsilon=-1), "epsilon must be"),
        (lambda index: index.knn(SERIES[0], max_leaves=0), "max_leaves must be"),
        (lambda index: index.knn(SERIES[0], exclusion=3), "only to an index of windows"),
        (lambda index: index.within(SERIES[0], np.nan), "radius must be"),
        (lambda index: index.count(SERIES[:2], 1), "one query, not 2"),
        (lambda index: index.histogram(SERIES[0], 10**9), "limit is 100,000"),
        (lambda index: index.histogram(SERIES[0], [2, 1]), "edges that rise"),
        (lambda index: index.histogram(SERIES[0], level=2), "level must be"),
        (lambda index: index.get(7), "no series has the id 7"),
        (lambda index: (index.close(), index.knn(SERIES[0])), "closed"),
    ],
)
def test_wrong_requests(build, ask, message):
    with pytest.raises(distindex.InputError, match=message):
        ask(build(TABLE))


def test_an_id_that_recurs_is_narrowed_by_where(build, tmp_path):
    for day in (1, 2):
        write_parquet(
            tmp_path / f"data/day={day}/part.parquet", pa.table({"id": ["pump"], "values": [SERIES[day]]})
        )
    index = build(tmp_path / "data")
    with pytest.raises(distindex.AmbiguousIdError, match=r"fits 2 series.*where=\[\('day', '=', \d\)\]"):
        index.get("pump")
    np.testing.assert_array_equal(index.get(["pump"], where=[("day", "=", 2)]), SERIES[2:3])
