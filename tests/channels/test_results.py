"""What a result gives beside its table: the matched values, matrices, and plots."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
from matplotlib import pyplot

import distindex
from distindex import InputError
from distindex.plots.figure import render
from tests import naive
from tests.channels.samples import NAMES
from tests.signals.lakes import day_of, signals_of, write_day

CUBE = naive.walks(900, 20).reshape(300, 3, 20).astype(np.float32)


@pytest.fixture(autouse=True)
def no_figure_is_left_open():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("channels", [None, NAMES], ids=["one", "three"])
def test_the_series_of_each_row(build, channels):
    series = CUBE if channels else CUBE[:, 0]
    index = build(series, channels=channels, shard_size=70)
    found = index.knn(series[[3, 200, 3]], 40)
    np.testing.assert_array_equal(found.series(), series[found.ids], strict=True)
    assert index.within(series[0] + np.arange(20), 0).series().shape == (0, *series.shape[1:])
    with pytest.raises(InputError, match="pickled"):
        pickle.loads(pickle.dumps(found)).series()


def test_matrices_are_padded_where_there_are_fewer(build):
    series = CUBE[:3, 0]
    true = np.array([naive.distances(series, query) for query in series])
    distances, ids = build(series).knn(series, 2).to_numpy()
    np.testing.assert_array_equal(ids, true.argsort()[:, :2], strict=True)
    np.testing.assert_allclose(distances, np.sort(true)[:, :2])
    named = build({"id": list("abc"), "v": series})
    distances, ids = named.knn(series, 2, where="id = b").to_numpy()
    assert ids.tolist() == [["b", None]] * 3
    np.testing.assert_allclose(distances, [[distance, np.inf] for distance in true[:, 1]])
    assert named.within([-series[0], series[2]], 0).to_numpy()[1].tolist() == [[None], ["c"]]
    assert named.within(-series[0], 0).to_numpy()[0].shape == (1, 0)


def test_each_channel_has_a_panel(build):
    found = build(CUBE, channels=NAMES).knn(CUBE[:2], 3)
    own = pyplot.subplots(1, 3)
    for figure in (found.plot(1), found.plot(1, ax=own[1])):
        assert [axes.get_ylabel() for axes in figure.axes] == NAMES
        for channel, axes in enumerate(figure.axes):
            drawn = [line.get_ydata() for line in axes.lines]
            np.testing.assert_allclose(drawn, naive.znormalise(CUBE[[1, *found.ids[3:]], channel]))
    assert figure is own[0]
    for options, message in [
        ({"ax": own[1][0]}, "3 Matplotlib axes"),
        ({"view": "timeline"}, "whole series"),
        ({"view": "other"}, "view must be"),
        ({"view": "alignment", "rank": 4}, "no match of rank 4"),
    ]:
        with pytest.raises(InputError, match=message):
            found.plot(**options)


def test_an_alignment_costs_the_distance(build):
    found = build(CUBE, channels=True).knn(CUBE[0], 3, warp=4)
    links = found.plot(view="alignment", rank=2).axes[0].collections[0].get_segments()
    own, theirs = np.array(links)[:, :, 0].astype(int).T
    query, match = (naive.znormalise(CUBE[at]) for at in found.ids[:2])
    assert 0 < np.abs(own - theirs).max() <= 4
    assert np.linalg.norm(query[:, own] - match[:, theirs]) == pytest.approx(found.distances[1])


@pytest.mark.parametrize("across", [["day"], []], ids=["across days", "by day"])
def test_a_timeline_marks_the_matches_on_their_signals(build, tmp_path, across):
    for day in range(3):
        write_day(tmp_path / "lake", day)
    signal = signals_of(pa.concat_tables(map(day_of, range(3))))[1][1]
    index = build(tmp_path / "lake", window=8, across=across)
    found = index.knn(signal[52:60], 1)
    whole, mark = found.plot(view="timeline").axes[0].lines
    first = 0 if across else 48
    np.testing.assert_array_equal(whole.get_ydata(), signal[first:])
    np.testing.assert_array_equal(mark.get_xydata(), whole.get_xydata()[52 - first : 60 - first])
    np.testing.assert_array_equal(mark.get_ydata(), signal[52:60])
    found = index.knn(signal[52:60], 6)
    (axes,) = found.plot(view="timeline").axes
    rows = found.to_arrow().to_pylist()
    lanes = dict.fromkeys((row["id"], None if across else row["day"]) for row in rows)
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert names == [f"id {name}" if across else f"id {name}, day={day}" for name, day in lanes]
    assert [line.get_xdata()[0] for line in axes.lines[-6:]] == [row["start_time"] for row in rows]
    for view in ("overlay", "timeline"):
        assert render(index.within(np.arange(8), 0).plot(view=view), "a.png")


def test_series_come_from_ray_and_a_bucket(ray_cluster, s3):
    with distindex.build(CUBE, s3, channels=True, shard_size=100, engine="ray") as index:
        found = index.knn(CUBE[:2] + 0.5, 7)
        naive.assert_knn(found, CUBE, CUBE[:2] + 0.5, 7)
        np.testing.assert_array_equal(found.series(), CUBE[found.ids])
