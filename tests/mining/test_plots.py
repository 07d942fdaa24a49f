"""Plots of motifs, discords and self-joins draw what their tables hold."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
from matplotlib import pyplot
from matplotlib.dates import date2num
from typer.testing import CliRunner

import distindex
from distindex import InputError
from distindex.cli.app import app
from tests import naive
from tests.index.test_plots import close_figures, legend  # noqa: F401

SIGNALS = dict(zip("ab", 50 + naive.walks(2, 100), strict=True))
TIMES = np.datetime64("2026-03-01T00:10", "s") + np.arange(100) * np.timedelta64(1, "h")


@pytest.fixture(scope="module")
def index():
    table = pa.table(
        {
            "id": np.repeat(list(SIGNALS), 100),
            "time": np.tile(TIMES, 2),
            "value": np.concatenate(list(SIGNALS.values())),
            "site": np.repeat(["oslo", "lund"], 100),
        }
    )
    with distindex.build(table, values="value", columns=["site"], window=16) as built:
        yield built


def window(row, side=""):
    points = slice(row[side + "start"], row[side + "start"] + 16)
    return date2num(TIMES[points]), SIGNALS[row[side + "id"]][points]


def name(row, side=""):
    return f"{row[side + 'id']}, {row[side + 'start_time']:%Y-%m-%d %H:%M}, site={row[side + 'site']}"


@pytest.mark.parametrize("units", ["compared", "original"])
def test_motifs_are_laid_over_each_other(index, units):
    found = index.motifs(4)
    own = pyplot.subplots(2, 2)[1]
    for figure in (found.plot(units=units), found.plot(units=units, ax=own)):
        for axes, row in zip(figure.axes, found, strict=True):
            pair = np.array([window(row)[1], window(row, "other_")[1]])
            expected = pair if units == "original" else naive.znormalise(pair)
            np.testing.assert_allclose([line.get_ydata() for line in axes.lines], expected, atol=1e-9)
            assert [text.get_text() for text in axes.get_legend().texts] == [name(row), name(row, "other_")]


def test_one_axes_takes_all_the_pairs_side_by_side(index):
    found = index.motifs(3)
    figure, axes = pyplot.subplots()
    assert found.plot(ax=axes, units="original") is figure
    np.testing.assert_array_equal([line.get_ydata() for line in axes.lines[::2]], found.series()[0])
    assert (np.diff(np.concatenate([line.get_xdata() for line in axes.lines[::2]])) > 0).all()
    with pytest.raises(InputError, match="one, or 3 to draw the pairs apart, not 2"):
        found.plot(ax=[axes, axes])


def test_discords_lie_on_their_signals_with_their_neighbours(index):
    found = index.discords(2)
    marks = [window(row, side) for side in ("other_", "") for row in found]
    both = found.plot(units="original")
    alone = found.plot(units="original", ax=pyplot.subplots()[1])
    assert (len(both.axes), len(alone.axes)) == (3, 1)
    for figure in (both, alone):
        np.testing.assert_array_equal([line.get_xydata().T for line in figure.axes[0].lines[-4:]], marks)
        assert {"1", "2", "(1)", "(2)"} <= {text.get_text() for text in figure.axes[0].texts}
    assert legend(alone) == [f"{row['rank']}: {name(row)} ({row['distance']:.3g})" for row in found]
    both.draw_without_rendering()


def test_a_profile_has_a_line_for_each_signal_by_time(index):
    found = index.self_join(2)
    figure = pickle.loads(pickle.dumps(found)).plot()
    assert legend(figure) == ["a", "b"]
    for line, distances in zip(figure.axes[0].lines, found.distances[::2].reshape(2, -1), strict=True):
        np.testing.assert_array_equal(line.get_xydata().T, [date2num(TIMES[:85]), distances])


def test_nothing_found_still_draws(index):
    for found in (
        index.discords(where="id = c"),
        index.motifs(where="id = c"),
        index.self_join(where="id = c"),
    ):
        for ax in (None, pyplot.subplots()[1]):
            (note,) = found.plot(ax=ax).axes[0].texts
            assert note.get_text().startswith("no ")


def test_whole_series_with_channels(build):
    cube = naive.walks(40, 16).reshape(20, 2, 16)
    index = build(cube, channels=["flow", "heat"])
    found = index.discords(1)
    (row,) = found
    figure = found.plot(units="original")
    assert [axes.get_ylabel() for axes in figure.axes] == ["flow", "heat"]
    for channel, axes in enumerate(figure.axes):
        drawn = [line.get_ydata() for line in axes.lines]
        np.testing.assert_array_equal(drawn, cube[[row["id"], row["other_id"]], channel])
    assert sum(bar.get_height() for bar in index.self_join().plot().axes[0].patches) == 20
    with pytest.raises(InputError, match="whole series"):
        found.plot(view="timeline")


@pytest.mark.parametrize(
    "words", [["discords"], ["motifs"], ["similar", "a", "--start", "3"]], ids=lambda words: words[0]
)
def test_commands_take_the_view_and_the_units(index, tmp_path, words):
    def drawn(*options):
        path = tmp_path / "plot.svg"
        arguments = [words[0], index.uri, *words[1:], "-k", "1", "--plot", str(path), *options]
        assert CliRunner().invoke(app, arguments).exit_code == 0
        return path.read_text()

    assert "2026-Mar" in drawn("--view", "timeline")
    assert "z-normalised" in drawn("--view", "overlay")
    assert "z-normalised" not in drawn("--view", "overlay", "--units", "original")
