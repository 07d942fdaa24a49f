"""Search among windows, warped or of several channels, and for the neighbours of what is stored."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pytest

import distindex
from tests import naive
from tests.index import test_format_1 as released
from tests.index.conftest import list_column, write_parquet
from tests.index.test_exactness import HARD, WALKS

NAMES = ["x", "y", "z"]


def signals_of(rng, channels):
    """With a missing value, a flat stretch, and one signal that is too short for most queries."""
    signals = [rng.standard_normal((points, channels)).cumsum(axis=0) for points in (500, 9, 260)]
    signals[0][200, -1] = np.nan
    signals[2][100:150, 0] = 3
    return signals if channels > 1 else [signal[:, 0] for signal in signals]


def build_signals(build, signals, **options):
    if signals[0].ndim == 1:
        return build(pa.table({"id": range(len(signals)), "values": list_column(signals)}), **options)
    columns = {name: list_column([signal[:, at] for signal in signals]) for at, name in enumerate(NAMES)}
    return build(pa.table({"id": range(len(signals))} | columns), channels=NAMES, **options)


def by_days(folder, signal):
    """One signal in partitions of 50 readings."""
    columns = {"x": signal} if signal.ndim == 1 else dict(zip(NAMES, signal.T, strict=True))
    table = pa.table({"id": [0] * len(signal), "time": np.arange(len(signal))} | columns)
    for day in range(len(signal) // 50):
        write_parquet(folder / f"day={day}" / "part.parquet", table.slice(50 * day, 50))
    return {"time": "time"} | ({"values": "x"} if signal.ndim == 1 else {"channels": NAMES})


def assert_matches(found, expected, start="start"):
    table = found.to_arrow()
    assert list(zip(found.ids, table[start].to_pylist(), strict=True)) == [match[1:] for match in expected]
    np.testing.assert_allclose(found.distances, [match[0] for match in expected], rtol=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_windows_of_any_length(build, seed):
    rng = np.random.default_rng(seed)
    channels, normalize, stride = 1 + 2 * (seed % 2), bool(rng.integers(2)), int(rng.choice([1, 1, 3, 40]))
    signals = signals_of(rng, channels)
    options = {"window": [24, "any"][seed // 2 % 2], "stride": stride, "normalize": normalize}
    index = build_signals(build, signals, **options, shard_size=300)
    assert index.verify().shards
    for length, warp in ((24, 0), (24, 3), (7, 7), (61, 0), (61, 5)):
        query = (signals[0][30 : 30 + length] + rng.standard_normal(signals[0][:length].shape)).T
        every = naive.window_matches(signals, query, normalize, stride, warp)
        assert_matches(index.knn(query, 6, warp=warp), naive.excluding(every, length // 4, 6))
        later = [match for match in every if match[1] == 2]
        assert_matches(index.knn(query, 4, warp=warp, exclusion=0, where="id = 2"), later[:4])
        inside = every[: len(every) // 4 + 1]
        radius = inside[-1][0]
        inside = [match for match in every if match[0] <= radius]
        assert_matches(index.within(query, radius, warp=warp), inside)
        if not warp:
            assert index.count(query, radius, exact=True).lower == len(inside)
            histogram = index.histogram(query, 7, method="exact")
            true, _ = np.histogram([match[0] for match in every], histogram.edges)
            np.testing.assert_array_equal(histogram.lower, true)


@pytest.mark.parametrize("channels", [1, 3])
def test_windows_that_run_across_partitions(build, engine, tmp_path, channels):
    signal = signals_of(np.random.default_rng(0), channels)[0]
    index = build(
        tmp_path / "data", **by_days(tmp_path / "data", signal), window=20, shard_size=60, engine=engine
    )
    assert index.verify().shards > 3
    for length, warp in ((20, 2), (130, 0), (130, 9)):
        query = signal[340 : 340 + length].T
        every = naive.window_matches([signal], query, warp=warp)
        found = index.knn(query, 3, warp=warp)
        assert_matches(found, naive.excluding(every, length // 4, 3), "start_time")
        np.testing.assert_array_equal(found.series()[0], query)
        others = [match for match in every if abs(match[2] - 340) > length // 4]
        found = index.similar(0, 3, start=40, length=length, id_where="day = 6", warp=warp)
        assert_matches(found, naive.excluding(others, length // 4, 3), "start_time")


def test_windows_of_the_release(tmp_path):
    folder = shutil.copytree(released.FIXTURES / "index-windows", tmp_path / "index")
    query = naive.walks(1, 20)[0]
    every = naive.window_matches(released.SERIES[:10], query, warp=3)
    expected = [(distance, released.IDS[number], start) for distance, number, start in every]
    with distindex.open(folder, engine="local") as index:
        assert_matches(index.knn(query, warp=3), naive.excluding(expected, 5, 10))


@pytest.mark.parametrize("warp", [0, 3])
@pytest.mark.parametrize(("name", "number"), [("offset 1e9", 5), ("identical", 4000), ("identical", 0)])
def test_a_series_is_never_similar_to_itself(build, name, number, warp):
    series = HARD[name]
    index = build(series, shard_size=700)
    others = np.delete(np.arange(len(series)), number)
    found = index.similar(number, 4, warp=warp)
    naive.assert_knn(found, series[others], series[number], 4, ids=others, warp=warp)


def test_similar_takes_a_filter_that_its_subject_fails_and_may_find_nothing(build):
    index = build(WALKS)
    naive.assert_knn(index.similar(800, 4, where="id < 100"), WALKS[:100], WALKS[800], 4)
    assert len(build(WALKS[:1]).similar(0)) == 0
    assert len(index.similar(0, 5000)) == len(WALKS) - 1


@pytest.mark.parametrize(
    ("stride", "exclusion", "start"), [(1, None, 70), (1, 0, 70), (4, 2, 70), (1, 30, 0)]
)
def test_a_window_hides_its_neighbours_even_where_it_is_not_the_first_match(build, stride, exclusion, start):
    signals = [np.tile([0.0, 1, 5, 2, 1], 40), np.tile([0.0, 1, 5, 2, 1], 6)]
    index = build_signals(build, signals, window=12, stride=stride)
    apart = 3 if exclusion is None else exclusion
    every = naive.window_matches(signals, signals[0][start : start + 12], stride=stride, warp=1)
    others = [match for match in every if match[1] or abs(match[2] - start) > apart]
    found = index.similar(0, 45, start=start, exclusion=exclusion, warp=1)
    assert_matches(found, naive.excluding(others, apart, 45))


def test_similar_says_what_it_needs(build):
    index = build_signals(build, signals_of(np.random.default_rng(0), 1), window=24)
    for arguments, complaint in (
        ({"id": 0}, "needs a start"),
        ({"id": [0, 2], "start": 0}, "takes one id"),
        ({"id": 0, "start": 190}, "has nan at position 10"),
        ({"id": 7, "start": 0}, "no series has the id 7"),
    ):
        with pytest.raises(distindex.DistindexError, match=complaint):
            index.similar(**arguments)


def test_the_command_line_takes_a_radius(build, cli):
    index = build(WALKS)

    def ids(*arguments):
        return [row["id"] for row in json.loads(cli(*arguments, "--format", "json").stdout)]

    nearest = index.knn(WALKS[7], 4, warp=4)
    assert nearest.ids != index.knn(WALKS[7], 4).ids
    assert ids("knn", index.uri, "--id", "7", "-k", "4", "--warp", "4") == nearest.ids
    assert ids("similar", index.uri, "7", "-k", "3", "--warp", "0.125") == nearest.ids[1:]
    assert (
        ids("within", index.uri, "--id", "7", "-r", str(nearest.distances[-1]), "--warp", "4") == nearest.ids
    )
