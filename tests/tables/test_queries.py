"""Queries are read as the index read its series."""

import json
import subprocess
import sys
from datetime import timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distindex
from distindex.errors import InputError
from tests.tables.writing import put

X = np.random.default_rng(0).normal(size=(6, 12)).cumsum(axis=1).round(3)
IDS = ["007", "b", "c", "d", "e", "f"]
SIGNAL = (50 + np.random.default_rng(1).normal(size=100).cumsum()).round(2)
QUERY = SIGNAL[40:56]
MINUTES = pd.Timestamp("2024-01-01 23:50") + pd.to_timedelta(
    [0, 1, 2, 4, 5, 9, 10, 11, 13, 17, 18, 20], "min"
)


def written(frame, folder, name):
    if name == "csv":
        frame.to_csv(folder / "a.csv", index=False)
    elif name == "duckdb.parquet":
        duckdb.from_df(frame).write_parquet(str(folder / f"a.{name}"))
    else:
        getattr(frame, f"to_{name}")(folder / f"a.{name}")
    return folder / f"a.{name}"


def contained(frame, container, folder):
    frame = frame.reset_index(drop=True)
    if container == "pandas":
        return frame
    if container == "records":
        return frame.to_dict("records")
    if container == "mapping":
        return frame.to_dict("list")
    if container in ("arrow", "polars"):
        return pa.table(frame) if container == "arrow" else pl.from_pandas(frame)
    return written(frame, folder, container)


CONTAINERS = st.sampled_from(
    ["pandas", "arrow", "polars", "records", "mapping", "csv", "parquet", "feather", "duckdb.parquet"]
)


def source(kind, matrix):
    """A frame of one layout, and the options that say so."""
    if kind == "list":
        return pd.DataFrame({"key": IDS, "label": 1, "curve": matrix.tolist()}), {"id": "key"}
    if kind == "wide":
        names = [f"t{at}" for at in range(12)]
        frame = pd.DataFrame(matrix, columns=names)[sorted(names)]
        return frame.assign(key=IDS, label=1), {"id": "key", "values": "t*"}
    frame = pd.DataFrame(matrix.T, columns=IDS).assign(when=MINUTES)
    if kind == "columns":
        return frame, {}
    frame = frame.melt("when", var_name="key", value_name="reading").assign(other=2.5)
    options = {"id": "key", "values": "reading", "time": "when"}
    if kind == "long":
        return frame, options
    clock = frame["when"].dt.strftime("%H:%M")
    return frame.assign(when=frame["when"].dt.date, clock=clock), options | {"time": ["when", "clock"]}


@given(
    kind=st.sampled_from(["list", "wide", "long", "columns", "date and time"]),
    change=st.sampled_from(["none", "fill", "length", "grid", "repeats"]),
    windowed=st.booleans(),
    containers=st.tuples(CONTAINERS, CONTAINERS),
    chosen=st.lists(st.sampled_from(IDS), min_size=1, max_size=4, unique=True),
    span=st.tuples(st.integers(0, 4), st.integers(8, 12)),
    seed=st.integers(0, 99),
)
@settings(max_examples=80, deadline=None)
def test_any_slice_of_the_source_finds_itself(
    tmp_path_factory, kind, change, windowed, containers, chosen, span, seed
):
    matrix, runs_down = X.copy(), kind not in ("list", "wide")
    options = {}
    if change == "fill":
        matrix[:, 6] = np.nan
        options = {"fill": "linear"}
    elif change == "length":
        matrix[::2, 9:] = np.nan
        options = {"resample": 10}
    elif change == "grid" and runs_down:
        options = {"resample": "2min", "fill": "previous"}
    frame, roles = source(kind, matrix)
    if change == "repeats" and runs_down:
        frame = pd.concat(
            [
                frame,
                frame.select_dtypes(float).mul(3).combine_first(frame)[frame.columns].astype(frame.dtypes),
            ]
        )
        options = {"duplicates": "mean"}
    folder = tmp_path_factory.mktemp("slices")
    data = contained(
        frame.sample(frac=1, random_state=seed), containers[0], tmp_path_factory.mktemp("source")
    )
    index = distindex.build(
        data, folder / "index", window=5 if windowed else None, engine="local", **roles, **options
    )

    part = frame[["when", *chosen]] if kind == "columns" else frame[frame["key"].isin(chosen)]
    start = 0
    if windowed and "resample" not in options:
        start, stop = span
        if kind == "list":
            part = part.assign(curve=[curve[start:stop] for curve in part["curve"]])
        elif kind == "wide":
            part = part.drop(columns=[f"t{at}" for at in range(12) if not start <= at < stop])
        else:
            part = part[np.isin(part.index % 12, range(start, stop))]
    part = part.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    hits = index.knn(contained(part, containers[1], folder), 1).to_arrow()
    assert hits.column_names[-1] == "query_id"
    assert hits["query_id"].to_pylist() == hits["id"].to_pylist()
    assert sorted(hits["id"].to_pylist()) == sorted(chosen)
    assert max(hits["distance"].to_pylist()) < 1e-6
    assert not windowed or set(hits["start"].to_pylist()) == {start}


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    return lambda data, **options: distindex.build(
        data, tmp_path_factory.mktemp("index"), engine="local", **options
    )


@pytest.fixture(scope="module")
def windows(build):
    return build(pa.table({"time": range(100), "value": SIGNAL}), window=16)


@pytest.fixture(scope="module")
def whole(build):
    return build(pd.DataFrame(X, pd.Index(IDS, name="id")).add_prefix("t"))


DATED = pd.Series(QUERY, pd.date_range("2024-01-01", periods=16))
ONE_QUERY = {
    "column": QUERY[:, None],
    "column of lists": QUERY[:, None].tolist(),
    "one channel": QUERY[None, :, None],
    "frame": pd.DataFrame(QUERY),
    "slice of a Series": pd.Series(SIGNAL)[40:56],
    "newest first": DATED[::-1],
    "nullable": pd.Series(QUERY, dtype="Float64", name="x"),
    "labelled": pd.Series(QUERY, list("ponmlkjihgfedcba")),
    "Polars": pl.Series("x", QUERY),
    "Arrow": pa.chunked_array([QUERY[:5], QUERY[5:]]),
    "Arrow scalar": pa.array([QUERY])[0],
    "steps": pd.DataFrame({"step": range(16), "x": QUERY})[::-1],
    "unnamed times": pd.DataFrame(np.column_stack([np.arange(16) / 4, QUERY])),
    "a.npy": QUERY[:, None],
    "b.npy": np.column_stack([np.arange(16), QUERY]),
    "row.csv": ",".join(map(str, QUERY)),
    "column.csv": "\n".join(map(str, QUERY)),
    "series.csv": pd.Series(QUERY).to_csv(index=False),
    "indexed.csv": pd.Series(SIGNAL)[40:56].to_csv(),
    "counted.csv": pd.Series(QUERY).to_csv(header=False),
    "dated.csv": DATED[::-1].to_csv(),
    "dated without names.csv": DATED[::-1].to_csv(header=False),
    "xy.csv": pd.DataFrame({"x": range(16), "y": QUERY}).to_csv(index=False),
    "lists.parquet": {"v": QUERY[:, None].tolist()},
}


@pytest.mark.parametrize("name", ONE_QUERY)
def test_one_query_is_one_query(windows, tmp_path, name):
    query = put(tmp_path, name, ONE_QUERY[name]) if "." in name else ONE_QUERY[name]
    assert windows.read_queries(query).tolist() == [QUERY.tolist()]
    assert windows.knn(query, 1).to_arrow().column_names[-1] == "start_time"


def test_many_tiny_queries_are_refused_and_the_advice_holds(windows, tmp_path, caplog):
    for values in (
        [46.26, 44.8, 44.25],
        [46.26, 44.05, 44.2],
        [1.5, 2.5, 3.25],
        [46.26, 44, 44.2, 3.5],
        [4, 4.5, 3.5],
    ):
        commas = put(tmp_path, "a.csv", "\n".join(str(value).replace(".", ",") for value in values))
        with pytest.raises(InputError, match="decimal=,"):
            windows.knn(commas)
        assert windows.read_queries(commas, read_options={"decimal": ","}).tolist() == [values]
    pairs = np.column_stack([QUERY, SIGNAL[:16]])
    frames = pd.DataFrame(pairs), pd.DataFrame(pairs, columns=["a", "b"])
    for data in (
        *frames,
        put(tmp_path, "a.npy", pairs),
        put(tmp_path, "b.csv", frames[0].to_csv(header=False, index=False)),
    ):
        with pytest.raises(InputError, match='layout="columns"'):
            windows.knn(data)
        assert windows.read_queries(data, layout="columns").tolist() == pairs.T.tolist()
        assert windows.read_queries(data, layout="wide").tolist() == pairs.tolist()
    with pytest.raises(InputError, match="none holds numbers"):
        windows.knn(pa.table({"time": range(16)}))
    with pytest.raises(InputError, match="each id needs all of its rows"):
        windows.knn(pa.table({"id": list("abcd"), "time": [1] * 4, "value": QUERY[:4]}))
    caplog.clear()
    assert windows.read_queries(pairs).shape == (16, 2)
    assert "transpose" in caplog.text


def test_queries_in_another_layout_than_the_source_are_kept_apart(windows, tmp_path, caplog):
    frame = pd.DataFrame({"sensor": np.repeat(["a", "b"], 12), "step": [*range(12)] * 2, "x": X[:2].ravel()})
    files = [put(tmp_path, f"{at}.npy", X[at][:, None]) for at in range(2)]
    for queries in (frame, frame.drop(columns="step"), files):
        assert windows.read_queries(queries).tolist() == X[:2].tolist()
    with pytest.raises(InputError, match="add a column 'id'"):
        windows.knn(frame.drop(columns="sensor").rename(columns={"step": "time"}))
    bare = put(tmp_path, "a.csv", frame.to_csv(header=False, index=False))
    with pytest.raises(InputError, match="names=id,time,value"):
        windows.knn(bare)
    assert windows.read_queries(bare, read_options={"names": "id,time,value"}).tolist() == X[:2].tolist()
    for tall in (X[:3].T, put(tmp_path, "a.npy", X[:3].T)):
        caplog.clear()
        windows.read_queries(tall)
        assert "if each column is" in caplog.text


def test_a_query_is_never_cut_to_fit(whole, build, tmp_path):
    longer = np.append(X[2], 1.5)
    named = pd.DataFrame([longer]).add_prefix("t")
    bare = build(put(tmp_path, "bare.csv", pd.DataFrame(X).to_csv(header=False, index=False)))
    for index in (whole, bare):
        for query in (longer, named, named.iloc[0], put(tmp_path, "a.csv", ",".join(map(str, longer)))):
            with pytest.raises(InputError, match="length 13"):
                index.knn(query)
    assert build(named.iloc[:, :12], window=8).read_queries(named).tolist() == [longer.tolist()]
    letters = pd.DataFrame(X, columns=list("abcdefghijkl"))
    index, query = build(letters, layout="wide"), letters.assign(m=1.5)
    with pytest.raises(InputError, match=r"also 'm'; set values to 'a:l'"):
        index.knn(query)
    assert index.read_queries(query, values="a:l").tolist() == X.tolist()
    assert build(named, values="t0:t11", columns=[]).read_queries(named).tolist() == [X[2].tolist()]


def test_one_row_of_the_source_is_a_query(whole, build):
    frame = pd.DataFrame(X, pd.Index(IDS, name="id")).add_prefix("t")
    row = frame.reset_index().iloc[2]
    for query in (
        row,
        row[::-1],
        row.to_dict(),
        frame.loc["c"],
        frame.loc["c"].sort_index(),
        frame.loc[["c"]],
    ):
        (hit,) = whole.knn(query, 1).to_arrow().to_pylist()
        assert (hit["id"], hit["distance"], hit["query_id"]) == ("c", 0, "c")
    lists = pd.DataFrame({"id": IDS, "v": list(X)})
    index = build(lists)
    for query in (lists.iloc[2], lists.iloc[2].to_dict(), lists["v"][2:3], pa.table(lists)["v"][2:3]):
        assert index.knn(query, 1).ids == ["c"]


def test_arrays_are_resampled_and_filled_as_the_source_was(build):
    rows = [X[at, : 7 + at] for at in range(6)]
    index = build(rows, resample=9, fill="linear")
    padded = np.array([np.pad(row, (0, 12 - len(row)), constant_values=np.nan) for row in rows])
    for queries in (rows, padded, np.ma.masked_invalid(padded)):
        hits = index.knn(queries, 1)
        assert (hits.ids, hits.distances.max()) == (list(range(6)), 0)
        assert "query_id" not in hits.to_arrow().column_names
    assert index.read_queries([0, None, 2, 3, 4, 5, 6, 7, 8]).tolist() == [list(range(9))]
    business_days = pd.Series(np.arange(9.0), pd.bdate_range("2024-01-01", periods=9))
    assert index.read_queries(business_days).tolist() == [list(range(9))]
    by_column = build(X.T, layout="columns")
    assert by_column.knn(X.T[:, 1:4], 1).ids == by_column.knn(X[1:4], 1).ids == [1, 2, 3]


def test_a_missing_value_in_a_query_is_refused(whole, windows):
    masked = np.ma.masked_array(X[0], np.arange(12) == 11)
    for query in (
        masked,
        [masked],
        list(masked),
        pd.Series(masked, dtype="Float64"),
        pl.Series(masked.tolist()),
    ):
        for index in (whole, windows):
            with pytest.raises(InputError, match="position 11"):
                index.knn(query)
    with pytest.raises(InputError, match="from 5 to 16 points"):
        windows.knn([QUERY, QUERY[:5]])


def test_a_querys_times_may_have_other_units_and_gaps_are_refused(build):
    times = pa.array(np.arange(12) * 60, pa.timestamp("s"))
    index = build(pa.table({"time": times, "value": X[0]}), resample="2min", max_gap="2min", window=4)
    frame = pd.DataFrame({"at": times.to_pandas().astype("M8[ns]") + timedelta(milliseconds=1), "x": X[0]})
    np.testing.assert_allclose(index.read_queries(frame), [X[0].reshape(6, 2).mean(axis=1)])
    with pytest.raises(InputError, match="no reading"):
        index.knn(frame.drop([4, 5]))
    with pytest.raises(InputError, match="for times that are timestamp"):
        index.knn(frame.assign(time=range(12)).drop(columns="at"))


def test_a_partitioned_source_read_back_as_one_table(build, tmp_path):
    for day in (0, 1):
        columns = {"sensor": np.repeat([1, 2, 3], 12), "time": np.tile(np.arange(12) + 12 * day, 3)}
        put(tmp_path, f"day={day}/a.parquet", columns | {"value": X[3 * day : 3 * day + 3].ravel()})
    index = build(tmp_path, id="sensor")
    for queries in (tmp_path, pq.read_table(tmp_path)):
        hits = index.knn(queries, 1).to_arrow().to_pydict()
        assert (hits["query_id"], hits["id"]) == ([1, 2, 3] * 2,) * 2
        assert (hits["day"], max(hits["distance"])) == ([0, 0, 0, 1, 1, 1], 0)
        joined = build(tmp_path, id="sensor", window=8).read_queries(queries)
        assert joined.tolist() == np.hstack([X[:3], X[3:]]).tolist()


def test_an_index_of_columns_has_shards_and_takes_later_files(build, tmp_path):
    frame = pd.DataFrame(X.T, columns=IDS).assign(date=pd.date_range("2024-01-01", periods=12))
    put(tmp_path, "site=1/a.csv", frame.to_csv(index=False))
    index = build(tmp_path, shard_size=2)
    put(tmp_path, "site=2/a.csv", frame.assign(c=-X[2])[::-1].to_csv(index=False))
    assert index.refresh().reused > 1
    (hit,) = index.knn(-X[2], 1).to_arrow().to_pylist()
    assert (len(index), hit["id"], hit["site"], hit["distance"]) == (12, "c", 2, 0)


def test_query_id_comes_last_in_every_result(build, tmp_path):
    table = pa.table({"id": IDS, "v": list(X), "query_id": range(6)})
    index = build(table)
    index.write_within(table[1:3], 0.0, tmp_path / "hits.parquet")
    results = [index.within(table[1:3], 0.0).to_arrow(), pq.read_table(tmp_path / "hits.parquet")]
    for hits in (*results, pa.concat_tables(index.within_batches(table[1:3], 0.0))):
        assert hits.column_names[-2:] == ["query_id_data", "query_id"]
        assert sorted(hits["query_id"].to_pylist()) == ["b", "c"]
    assert index.knn(table[1:3], where="id = nobody").to_arrow().schema.field(-1) == pa.field(
        "query_id", pa.string()
    )


@pytest.mark.parametrize("kind", ["list", "wide", "long", "columns"])
def test_a_batch_reads_its_queries_as_knn_does(build, tmp_path, kind):
    matrix = X.copy()
    matrix[::2, 9:] = np.nan
    frame, roles = source(kind, matrix)
    index = build(frame, resample=10, **roles)
    path = written(frame.sample(frac=1, random_state=0), tmp_path, "csv")

    def batch():
        return distindex.batch_knn(index.uri, path, tmp_path / "hits", k=2, part_size=4, engine="local")

    assert (batch().written, batch().reused) == (2, 2)
    max((tmp_path / "hits").glob("part-*")).unlink()
    assert batch().written == 1
    expected = index.knn(path, 2).to_arrow()
    assert pq.read_table(tmp_path / "hits").select(expected.column_names).equals(expected)


def test_a_batch_that_named_its_queries_by_position_goes_on_so(build, tmp_path):
    frame, roles = source("list", X)
    arguments = build(frame, **roles).uri, written(frame, tmp_path, "parquet"), tmp_path / "hits"
    distindex.batch_knn(*arguments, id=[], engine="local")
    assert distindex.batch_knn(*arguments, engine="local").reused == 1


def test_queries_from_files_need_no_pandas(whole, tmp_path):
    frame = pd.DataFrame(X, pd.Index(IDS, name="id")).add_prefix("t")
    frame.to_parquet(tmp_path / "a.parquet")
    asked = [
        (whole.uri, str(tmp_path / "a.parquet")),
        (whole.uri, put(tmp_path, "b.parquet", {"id": IDS, "v": list(X)})),
        (whole.uri, put(tmp_path, "a.csv", frame.to_csv())),
        (whole.uri, put(tmp_path, "b.csv", frame.to_csv(header=False, index=False))),
        (whole.uri, put(tmp_path, "c.csv", frame.reset_index().to_csv())),
    ]
    script = (
        "import json, sys, distindex\n"
        "for uri, path in json.loads(sys.argv[1]):\n"
        "    distindex.open(uri).read_queries(path)\n"
        "    print('pandas' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, json.dumps(asked)], text=True)
    assert printed.split() == ["False"] * len(asked)
