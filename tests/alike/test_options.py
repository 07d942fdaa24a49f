"""The options that say what "alike" means, as users give them: on every engine, index and form of query."""

import json
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import distindex
from distindex import InputError, LimitError
from distindex.index.query import coordinator
from tests import naive
from tests.alike import cases
from tests.conftest import REPO
from tests.index.conftest import write_parquet

NAMES = ("x", "y", "z")
CUBE = naive.walks(3 * 200, 24).reshape(200, 3, 24) * np.array([1, 10, 100])[:, None]
TIMES = pd.date_range("2026-03-01", periods=600, freq="10min")
SIGNALS = naive.walks(4 * 3, 600).reshape(4, 3, 600)
READINGS = pd.DataFrame(
    {"id": np.arange(4).repeat(600), "time": np.tile(TIMES, 4)}
    | {name: SIGNALS[:, at].ravel() for at, name in enumerate(NAMES)}
)
ONE = READINGS[["id", "time", "x"]]


def holed(query, *holes):
    query = np.array(query, np.float64)
    query[..., holes] = np.nan
    return query


def rows(hits):
    return [(row["id"], row.get("start"), row["distance"]) for row in hits]


def assert_batch(hits, series, queries, names, k, **options):
    distances, ids = hits.to_numpy()
    for query, own, found in zip(queries, distances, ids, strict=True):
        true = cases.truth(series, query, names, **options)
        cases.assert_nearest(own[own < np.inf], found[own < np.inf].astype(int), true, k)


@pytest.mark.parametrize(
    "options",
    [
        {"normalize": False},
        {"normalize": "mean", "scale": (0.8, 1.25), "shift": 4},
        {"normalize": True, "scale": (0.8, 1.25), "warp": 2},
        {"normalize": False, "missing": "ignore", "shift": 3},
    ],
    ids=str,
)
def test_batches_and_filters_on_each_engine_and_store(sites, options):
    index, series, columns = sites
    queries = naive.walks(40, 64, seed=3)
    if "missing" in options:
        queries[np.random.default_rng(0).random(queries.shape) < 0.2] = np.nan
    far = np.where((columns["site"] == "oslo")[:, None], series, 1e9 * series + 1e12)[:, None]
    if options["normalize"] is True:
        far[columns["site"] != "oslo"] = 0  # which scale rules out
    assert_batch(
        index.knn(queries, 4, where="site = oslo", **options), far, queries[:, None], (), 4, **options
    )


@pytest.mark.parametrize("window", [30, "any"])
def test_windows_across_partitions_with_exclusion(engine, build, tmp_path, window):
    for day, part in READINGS.groupby(READINGS.time.dt.date):
        write_parquet(
            tmp_path / f"lake/day={day}/part.parquet", pa.Table.from_pandas(part, preserve_index=False)
        )
    index = build(tmp_path / "lake", channels=list(NAMES), window=window, engine=engine)
    index.delete("id = 3")
    rng = np.random.default_rng(0)
    for length in (30, 30, 30, 45, 45, 45):
        windows = sliding_window_view(SIGNALS[:3], length, axis=2).swapaxes(1, 2)
        query, options = cases.question(rng, SIGNALS[3, :, 130 : 130 + length], NAMES)
        true = cases.truth(np.concatenate(windows), query, NAMES, **options).reshape(3, -1)
        matches = sorted((true[at], *at) for at in zip(*np.nonzero(true < np.inf), strict=True) if at[0] != 1)
        expected = naive.excluding(matches, length // 4, 5)
        hits = index.knn(query, 5, where="id != 1", **options)
        assert [(row["id"], row["start_time"]) for row in hits] == [
            (at, TIMES[start]) for _, at, start in expected
        ]
        np.testing.assert_allclose(hits.distances, [match[0] for match in expected], rtol=1e-12)


def released_indexes():
    fixtures = REPO / "tests" / "fixtures"
    return sorted(str(path.relative_to(fixtures)) for path in fixtures.glob("format?/index-*"))


@pytest.mark.parametrize("name", released_indexes())
def test_a_released_index_answers_every_question(name, tmp_path):
    rng = np.random.default_rng(0)
    with distindex.open(shutil.copytree(REPO / "tests/fixtures" / name, tmp_path / "index")) as index:
        length = index.length if index.length > 1 else 12
        every = index.within(np.zeros((len(index.channels), length) if index.channels else length), np.inf)
        series = every.series().reshape(len(every), -1, length)
        numbers = {repr({**row, "rank": 0, "distance": 0}): at for at, row in enumerate(every)}
        apart = {"exclusion": 0} if "start" in every.to_arrow().column_names else {}
        for whole in series[rng.integers(len(series), size=8)]:
            query, options = cases.question(rng, whole, index.channels)
            hits = index.knn(query, 5, **options, **apart)
            found = [numbers[repr({**row, "rank": 0, "distance": 0})] for row in hits]
            cases.assert_nearest(
                hits.distances, found, cases.truth(series, query, index.channels, **options), 5
            )


def test_a_build_less_the_means_keeps_that_through_changes(build):
    series = CUBE[:, 1] + 1e6 * np.arange(200)[:, None]
    index = build(series[:150], normalize="mean", warp=True)
    index.append(series[150:])
    index.rebuild(shard_size=90)
    index = distindex.open(index.uri)
    assert index.info()["normalize"] == "mean" and index.verify().ok
    assert_batch(index.knn(series[:3], 5), series[:, None], series[:3, None], (), 5, normalize="mean")


def test_few_raw_series_are_read(build):
    rng = np.random.default_rng(0)
    series = naive.walks(20_000, 64) * rng.lognormal(size=(20_000, 1)) + rng.normal(0, 50, (20_000, 1))
    index = build(series, warp=True)
    for options in ({"normalize": False}, {"normalize": "mean"}, {"scale": (0.9, 1.1)}, {"shift": 1}):
        assert index.knn(series[0], **options).stats.series_read < 40
    for normalize in cases.NORMALIZATIONS:
        assert (
            index.knn(holed(series[0], 3, 4, 40), normalize=normalize, missing="ignore").stats.series_read
            < 40
        )
    assert build(series, normalize=False).knn(series[0], normalize=True).stats.series_read < 100


def test_the_log_says_once_what_would_spare_reading_every_series(build, caplog, monkeypatch, tmp_path):
    monkeypatch.setattr(coordinator, "_ADVISED_FROM", 50)
    index = build(CUBE, channels=NAMES)
    old = distindex.open(shutil.copytree(REPO / "tests/fixtures/format1/index-list", tmp_path / "old"))
    caplog.clear()
    for _ in range(2):
        index.knn(CUBE[0], channels=["y"])
        old.knn(np.arange(40.0), normalize=False)
    first, second = caplog.messages
    assert "read 200 raw series" in first and "rebuild(warp=True)" in first
    assert "read 90 raw series" in second and "rebuild()" in second


FORMS = {
    "an array": lambda query: query[[2, 0]],
    "an array of all the channels": lambda query: query,
    "a mapping": lambda query: {"x": query[0], "z": query[2]},
    "a frame": lambda query: pd.DataFrame({"x": query[0], "z": query[2]}),
    "a frame of all": lambda query: pl.DataFrame(dict(zip(NAMES, query, strict=True))),
    "a row of lists": lambda query: pa.table({"x": [query[0]], "z": [query[2]]}),
    "a nested list of all": lambda query: pa.table({"values": [query.tolist()]}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("holes", [(), (0, 5, 23)])
def test_a_query_on_some_channels_may_take_any_form(build, form, holes):
    index = build(pa.table({name: list(CUBE[:, at]) for at, name in enumerate(NAMES)}), channels=list(NAMES))
    query, options = holed(CUBE[7] + 1, *holes), {"normalize": False, "channels": {"z": 0.01, "x": 2}}
    hits = index.knn(FORMS[form](query), 5, missing="ignore", **options)
    assert_batch(hits, CUBE, [query[[2, 0]]], NAMES, 5, **options)


def test_one_channel_may_be_a_name_and_a_vector(build):
    index = build(READINGS, channels=list(NAMES), window="any")
    expected = rows(build(READINGS[["id", "time", "y"]], window="any").knn(SIGNALS[1, 1, 50:90]))
    assert rows(index.knn(SIGNALS[1, 1, 50:90], channels="y")) == expected
    assert rows(index.knn(READINGS[650:690], channels=["y"])) == expected
    assert rows(index.similar(1, 9, start=50, length=40, channels=["Y"])) == expected[1:]


@pytest.mark.parametrize(
    "built", [{}, {"resample": "10min", "fill": "linear"}, {"max_gap": "15min"}], ids=str
)
def test_an_absent_row_is_a_missing_point(build, tmp_path, built):
    index = build(ONE, window="any", **built)
    holes = [3, 4, 5, *range(8, 38, 2)]  # so many that the query's own usual step is not the signals'
    frame = ONE[700:740].reset_index(drop=True)
    expected = index.knn(holed(frame.x, *holes), missing="ignore", normalize=False)
    assert rows(expected)[0] == (1, 100, 0)
    frame.drop(index=holes).to_csv(tmp_path / "query.csv", index=False)
    with_nulls = frame.assign(x=frame.x.mask(frame.index.isin(holes)))
    in_seconds = frame.drop(index=holes).astype({"time": "datetime64[s]"})
    for query in (tmp_path / "query.csv", with_nulls, in_seconds, in_seconds.set_index("time").x):
        assert rows(index.knn(query, missing="ignore", normalize=False)) == rows(expected)


def test_among_signals_of_several_steps_a_query_keeps_its_own(build):
    slower = ONE[ONE.id == 0].assign(id=9, time=pd.date_range("2026-03-01", periods=600, freq="1h"))
    index = build(pd.concat([ONE[ONE.id > 0], slower]), window="any")
    assert rows(index.knn(slower[100:140].drop(index=[110, 111]), 1, missing="ignore")) == [(9, 100, 0)]


def test_a_stored_window_with_a_dropout_can_be_the_query(build):
    index = build(ONE.assign(x=ONE.x.mask(ONE.index.isin([110, 111]))), window="any")
    with pytest.raises(InputError, match="missing value"):
        index.similar(0, start=100, length=40)
    expected = index.knn(holed(SIGNALS[0, 0, 100:140], 10, 11), missing="ignore", where="id != 0")
    assert rows(index.similar(0, start=100, length=40, missing="ignore", where="id != 0")) == rows(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": ["x", "w"]}, "no channel 'w'; the channels are 'x', 'y'"),
        ({"channels": ["x", "x"]}, "names 'x' twice"),
        ({"channels": []}, "must name a channel"),
        ({"channels": 1}, "must be a list of names"),
        ({"channels": {"x": 0}}, "weight above 0"),
        ({"channels": {"x": 1, "y": -1}}, "weight of the channel 'y' .* not -1"),
        ({"channels": {"x": np.nan}}, "weight of the channel 'x'"),
        ({"scale": (2, 0.5)}, r"scale=\(2, 0.5\) is empty"),
        ({"scale": ()}, "scale must be a pair"),
        ({"scale": 2}, "scale must be a pair"),
        ({"scale": (-1, 2)}, "low end of scale"),
        ({"shift": -1}, "shift must be"),
        ({"normalize": "z"}, "normalize must be True or False, or 'mean'"),
        ({"missing": "skip"}, "missing must be one of"),
        ({"missing": "ignore", "warp": 2}, "does not go with warp"),
    ],
    ids=str,
)
def test_a_bad_option_is_named(build, options, message):
    with pytest.raises(InputError, match=message):
        build(CUBE, channels=NAMES).knn(CUBE[0], **options)


def test_a_bad_query_is_named(build):
    index, plain = build(CUBE, channels=NAMES), build(ONE, window="any")
    query = CUBE[0].copy()
    query[1, 1:] = np.nan
    with pytest.raises(InputError, match="query 0 has 1 known point in the channel 'y'"):
        index.knn(query, missing="ignore")
    with pytest.raises(InputError, match="missing='ignore' leaves such points out"):
        index.knn(query)
    with pytest.raises(InputError, match="has inf"):
        plain.knn([1, 2, np.inf, np.nan], missing="ignore")
    with pytest.raises(InputError, match="channels names 2 channels"):
        index.knn(CUBE[0, :1], channels=["x", "y"])
    with pytest.raises(InputError, match="this index has no channels"):
        plain.knn(CUBE[0, 0], channels=["x"])
    with pytest.raises(InputError, match="fall on one step of 10min"):
        plain.knn(
            ONE[:30].assign(time=pd.date_range("2026-03-01", periods=30, freq="1min")), missing="ignore"
        )
    with pytest.raises(LimitError, match="length of a query at a step of 10min"):
        plain.knn(ONE[:3].assign(time=pd.to_datetime(["2020", "2021", "2026"])), missing="ignore")
    with pytest.raises(LimitError, match="too large for float64"):
        index.knn(CUBE[0] * 1e140, normalize=False, channels={"x": 1e90})
    with pytest.raises(InputError, match="normalize must be"):
        build(CUBE[:, 0], normalize="z")


def test_limits_that_rule_out_everything_are_a_warning(build, caplog):
    assert not len(build(CUBE[:, 0]).knn(CUBE[0, 0] + 1e6, shift=1))
    assert "scale or shift rule out all" in caplog.text


def test_a_batch_takes_the_options_and_resumes_only_under_them(build, engine, tmp_path):
    index = build(READINGS, channels=list(NAMES), window=24)
    queries = holed(CUBE[:9], 2)
    pq.write_table(
        pa.table({name: list(queries[:, at]) for at, name in enumerate(NAMES)}), tmp_path / "q.parquet"
    )
    options = {
        "k": 3,
        "normalize": "mean",
        "channels": {"y": 2, "x": 1},
        "missing": "ignore",
        "scale": (0, 9),
    }
    arguments = (index.uri, tmp_path / "q.parquet", tmp_path / "hits")
    assert distindex.batch_knn(*arguments, part_size=4, engine=engine, **options).written == 3
    assert rows(pq.read_table(tmp_path / "hits").to_pylist()) == rows(index.knn(queries, **options))
    assert distindex.batch_knn(*arguments, part_size=4, engine=engine, **options).reused == 3
    for changed in ({"normalize": False}, {"channels": {"y": 3, "x": 1}}, {"scale": None}):
        with pytest.raises(distindex.DistindexError, match="overwrite"):
            distindex.batch_knn(*arguments, part_size=4, engine=engine, **options | changed)


def test_the_command_line_takes_them(cli, tmp_path):
    READINGS.to_parquet(tmp_path / "readings.parquet")
    READINGS[700:740].drop(index=705).to_csv(tmp_path / "query.csv", index=False)
    uri = tmp_path / "index"
    cli("build", tmp_path / "readings.parquet", uri, "--channels", "x,y,z", "--window", 40, "--remove-mean")
    index = distindex.open(uri)
    assert index.info()["normalize"] == "mean"

    def printed(*arguments):
        result = cli(*arguments, "--format", "json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    flags = [
        "--no-normalize",
        "--channels",
        "z=2,x,y=0.5",
        "--scale",
        "0.5,2",
        "--shift",
        9,
        "--missing",
        "ignore",
    ]
    options = {"normalize": False, "channels": {"z": 2, "x": 1, "y": 0.5}, "scale": (0.5, 2), "shift": 9}
    query = SIGNALS[1, [2, 0, 1], 100:140]
    expected = index.knn(holed(query, 5), missing="ignore", **options)
    assert rows(printed("knn", uri, tmp_path / "query.csv", *flags)) == rows(expected)
    stored = ["--id", 1, "--start", 100, *flags]
    assert rows(printed("within", uri, *stored, "-r", 20)) == rows(index.within(query, 20, **options))
    assert printed("count", uri, *stored, "-r", 20, "--exact")["lower"] == len(
        index.within(query, 20, **options)
    )
    assert sum(row["lower"] for row in printed("histogram", uri, *stored, "--method", "exact")) == len(
        index.within(query, np.inf, **options)
    )
    hits = index.similar(1, start=100, normalize=True)
    similar = ["similar", uri, 1, "--start", 100, "--normalize"]
    assert printed(*similar, "--show", "measures") == hits.measures().to_pylist()
    assert printed(*similar, "--show", "forecast", "--after", "1h") == hits.forecast(6).to_pylist()
    assert len(printed(*similar, "--show", "context", "--before", 3, "--plot", tmp_path / "a.png")) == len(
        hits.context(3)
    )
    assert "needs --after" in cli(*similar, "--show", "forecast").stderr
    assert "neither" in cli(*similar, "--remove-mean").stderr
    cli("rebuild", uri, "--no-normalize")
    assert distindex.open(uri).info()["normalize"] is False
    cli("rebuild", uri, "--remove-mean")
    assert distindex.open(uri).info()["normalize"] == "mean"


def test_an_earlier_incident_of_the_same_size_comes_first_on_real_data(build, shared_data):
    readings = pd.read_csv(shared_data / "signals/machine_temperature.csv", parse_dates=["timestamp"])
    index = build(readings, window="any", duplicates="mean")
    values = index.get(0)
    windows = sliding_window_view(values, 288)
    start = int(values[15_000:].argmin()) + 15_000 - 200  # the failure of February
    for options in ({"normalize": False}, {"normalize": True, "scale": (0.7, 1.4), "shift": 25}):
        hits = index.similar(0, 1, start=start, length="1d", where=f"start < {start - 2000}", **options)
        true = naive.alike_distances(windows[: start - 2000, None], windows[start][None], **options)
        assert rows(hits) == [(0, true.argmin(), pytest.approx(true.min(), 1e-12))]
        assert hits.series().min() < 60
    assert index.similar(0, 1, start=start, length="1d", where=f"start < {start - 2000}").series().min() > 60
