"""The values that a build's `fill` made up are known as such, through every kind of change."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from distindex.errors import CorruptError
from distindex.index.format.arrays import HEADER
from tests.index.test_plots import legend
from tests.maintenance.faults import forge_object
from tests.naive import walks
from tests.results import naive
from tests.signals.lakes import ragged_readings, signals_of


def assert_marks(index, table, options):
    """Through the whole context of some window of every signal, against a slow reading without `fill`."""
    index.verify()
    plain = signals_of(table, **options | {"fill": None})
    for name, (times, values) in signals_of(table, **options).items():
        found = index.knn([0, 1], 1, where=f"id = {name}").context(10**6, 10**6)
        known = ~np.isnan(values)
        assert found["time"].to_pylist() == times[known].tolist()
        assert found["filled"].to_pylist() == np.isnan(plain[name][1])[known].tolist()
    assert any(np.isnan(values).any() for _, values in plain.values())


@pytest.mark.parametrize("place", ["file", "days"])
@pytest.mark.parametrize(
    "options",
    [
        {"fill": "linear"},
        {"fill": "linear", "resample": 2.0},
        {"fill": "previous", "resample": 1.0, "max_gap": 9},
        {"fill": 0.5, "resample": 1.0},
    ],
    ids=str,
)
def test_through_parts_appends_and_rebuilds(build, tmp_path, place, options):
    table = ragged_readings(np.random.default_rng(len(str(options))), span=240)
    times = table["time"].to_numpy()
    index = build(
        naive.stored(table.filter(times < 130), tmp_path / "lake", place), window=6, shard_size=80, **options
    )
    assert_marks(index, table.filter(times < 130), options)
    for first in range(130, 240, 14):
        more = table.filter((times >= first) & (times < first + 14))
        index.append(more.append_column("day", pc.divide(more["time"], 40)) if place == "days" else more)
        assert_marks(index, table.filter(times < first + 14), options)
    index.delete("id = 0")
    for change in (lambda: index.compact(share=0), lambda: index.rebuild(shard_size=500)):
        change()
        assert_marks(index, table.filter(pc.field("id") != 0), options)


def ringed(axes):
    """The x of the rings of each line that has any."""
    return [one.get_offsets()[:, 0].tolist() for one in axes.collections if one.get_gid() == "filled"]


@pytest.mark.parametrize("options", [{}, {"window": 12}], ids=["whole series", "windows"])
def test_each_channel_through_rewriting(build, engine, options):
    cube = walks(120, 12).reshape(60, 2, 12)
    holes = np.random.default_rng(0).random(cube.shape) < 0.2
    holes[20:40] = False
    holed = np.where(holes, np.nan, cube)
    index = build(holed[:20], channels=["x", "y"], fill=0.0, leaf_size=4, engine=engine, **options)
    for first in range(20, 60, 10):
        index.append(holed[first : first + 10])
    index.delete("id in (3, 44)")
    for change in (
        index.verify,
        lambda: index.compact(share=0),
        lambda: index.rebuild(shard_size=7),
        index.verify,
    ):
        change()
        hits = index.knn(cube[0], 60)
        assert hits.context()["filled"].to_pylist() == holes[hits.ids].any(axis=1).ravel().tolist()
    figure = hits.plot()
    for channel, axes in enumerate(figure.axes):
        marks = holes[hits.ids[:10], channel]
        assert ringed(axes) == [np.flatnonzero(one).tolist() for one in marks if one.any()]
    assert legend(figure)[-1] == "filled"


def test_a_point_that_is_interpolated_from_a_filled_one_is_filled(build):
    series = [[0, 1, None, 3, 9], [0, 4, 2]]
    hits = build(pa.table({"values": series}), resample=9, fill="linear").knn(np.arange(9), 2, where="id = 0")
    assert hits.context()["filled"].to_pylist() == [False] * 3 + [True] * 3 + [False] * 3


def test_every_view_rings_them(build):
    values = walks(1, 100)[0]
    kept = np.delete(np.arange(100), [8, 14, 15, 60])
    table = pa.table({"time": kept, "value": values[kept]})
    hits = build(table, window=10, resample=1.0, fill="linear").similar(0, 1, start=10, where="start = 55")
    assert ringed(hits.plot(before=3).axes[0]) == [[-2, 4, 5], [5]]
    assert ringed(hits.plot(view="alignment").axes[0]) == [[4, 5], [5]]
    assert ringed(hits.plot(view="timeline", before=3).axes[0]) == [[8, 14, 15], [60]]


def test_nothing_is_stored_or_shown_if_nothing_was_filled(build, tmp_path):
    hits = build(walks(5, 20), fill="linear", window=8).knn(walks(1, 8))
    assert not any(hits.context()["filled"].to_pylist())
    assert "filled" not in legend(hits.plot())
    assert list(tmp_path.rglob("signal.npy"))
    assert not list(tmp_path.rglob("filled.npy"))


@pytest.mark.parametrize(
    ("edges", "message"),
    [([4, 3], "out of order"), ([3, 21], "beyond the values"), ([0, 4], "a missing value")],
)
def test_verify_finds_marks_that_cannot_be_true(tmp_path, edges, message):
    values = np.where(np.isin(np.arange(20), [0, 3]), np.nan, walks(1, 20)[0])
    distindex.build(values, tmp_path, window=4, fill="linear", engine="local").close()
    forge_object(tmp_path, "filled.npy", lambda data: bytes(data[:HEADER]) + np.array(edges, "<i8").tobytes())
    with distindex.open(tmp_path, engine="local") as index, pytest.raises(CorruptError, match=message):
        index.verify()
