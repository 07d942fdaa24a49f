"""Plots of what lies around matches, under each search's own idea of alike."""

from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pytest

from tests.index.test_plots import legend
from tests.naive import walks
from tests.results import naive

MARCH = int(datetime(2026, 3, 1, tzinfo=UTC).timestamp())
UNITS = {True: "z-normalised value", False: "value", "mean": "value less its mean"}


def timed(table, seconds=600):
    times = pa.array(MARCH + table["time"].to_numpy() * seconds, pa.timestamp("s"))
    return table.set_column(1, "time", times)


def normalised(values, window, normalize):
    return (values - np.nanmean(window) * bool(normalize)) / (np.nanstd(window) if normalize is True else 1)


@pytest.mark.parametrize("normalize", UNITS)
def test_the_incident_is_named_and_drawn_with_its_matches_on_an_axis_of_time(build, normalize):
    table, signals = naive.fleet(100)
    index = build(timed(table), window=12, normalize=normalize is not True)
    hits = index.similar(1, 5, start=84, normalize=normalize)
    figure = hits.plot(before=6, after=18)
    (axes,) = figure.axes
    assert legend(figure)[0] == "query: id 1, 2026-03-01 14:00"
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time from the window's start (h)", UNITS[normalize])
    places = [(1, 84), *((row["id"], row["start"]) for row in hits)]
    for line, (name, start) in zip(axes.lines, places, strict=True):
        values = signals[name][1][:, 0]
        points = np.arange(max(start - 6, 0), min(start + 30, 100))
        expected = normalised(values[points], values[start : start + 12], normalize)
        np.testing.assert_allclose(line.get_xydata().T, [(points - start) / 6, expected], atol=1e-9)
    (shade,) = axes.patches
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    assert (corners.min(), corners.max()) == pytest.approx((0, 11 / 6))


def test_a_gap_keeps_its_width_outside_the_window(build):
    values = walks(1, 60)[0]
    times = (
        np.arange(60) + 1000 * (np.arange(60) >= 18) + 3 * (np.arange(60) >= 25) + 6 * (np.arange(60) >= 32)
    )
    hits = build(pa.table({"time": times, "value": values}), window=10).knn(values[20:30], 1)
    query, match = hits.plot(before=5, after=8, units="original").axes[0].lines
    assert query.get_xdata().tolist() == list(range(10))
    x, y = match.get_xydata().T
    assert x.tolist() == [*range(-2, 12), 18, *range(18, 24)]
    np.testing.assert_array_equal(y, [*values[18:32], np.nan, *values[32:38]])


def test_signals_of_different_steps_are_drawn_by_point(build):
    table, _ = naive.fleet(40, sensors=1)
    slow = timed(table, 3600).set_column(0, "id", pa.repeat(1, 40))
    hits = build(pa.concat_tables([timed(table), slow]), window=10).similar(0, 1, start=10)
    (axes,) = hits.plot(after=5).axes
    assert axes.get_xlabel() == "point"
    assert [line.get_xdata().tolist() for line in axes.lines] == [list(range(15))] * 2


def test_a_timeline_marks_the_incident_and_tints_what_is_around(build, tmp_path):
    table, _ = naive.fleet(200)
    hits = build(naive.stored(table, tmp_path / "lake", "days"), window=10).similar(2, 1, start="75.0")
    figure = hits.plot(view="timeline", before=40, after=1000)
    start = next(iter(hits))["start_time"]
    assert legend(figure)[0] == "query: id 2, time 75"
    spans = [(line.get_xdata()[0], line.get_xdata()[-1]) for line in figure.axes[0].lines[-4:]]
    assert spans == [(35, 199), (75, 84), (max(start - 40, 0), 199), (start, start + 9)]


def test_a_stored_whole_series_is_named_and_has_nothing_around_it(build):
    hits = build({"id": ["a", "$b$"], "v": walks(2, 16)}).similar("$b$", 1, warp=2)
    figure = hits.plot(before=4, after=4)
    assert legend(figure)[0] == r"query: \$b\$"
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [16, 16]
    assert legend(hits.plot(view="alignment"))[0] == r"query: \$b\$, raised"


@pytest.mark.parametrize("normalize", [True, "mean"])
def test_some_channels_of_a_query_with_missing_points(build, normalize):
    table, signals = naive.fleet(80, ("x", "y", "z"))
    query = walks(2, 10)
    query[0, 3:6] = np.nan
    index = build(table, window=10, channels=["x", "y", "z"])
    hits = index.knn(query, 1, channels=["z", "x"], missing="ignore", normalize=normalize)
    (row,) = hits
    figure = hits.plot(after=3)
    assert [axes.get_ylabel() for axes in figure.axes] == ["z", "x"]
    for axes, asked, channel in zip(figure.axes, query, (2, 0), strict=True):
        values = signals[row["id"]][1][row["start"] :, channel][:13]
        window = np.where(np.isnan(asked), np.nan, values[:10])
        np.testing.assert_allclose(axes.lines[0].get_ydata(), normalised(asked, asked, normalize))
        np.testing.assert_allclose(axes.lines[1].get_ydata(), normalised(values, window, normalize))
    raised, match = (line.get_ydata() for line in hits.plot(view="alignment").axes[0].lines)
    assert np.nanmin(raised) > match.max()
    assert len(hits.plot(view="timeline").axes) == 3


@pytest.mark.parametrize("name", ["ec2_disk_write_bytes_c0d644", "W" * 40])
def test_the_legends_of_pairs_stay_inside_the_figure(build, name):
    table, _ = naive.fleet(200, sensors=1)
    table = timed(table).set_column(0, "id", pa.repeat(name, 200))
    index = build(table.append_column("site", pa.repeat("AWSCloudwatch", 200)), window=12, columns=["site"])
    figure = index.discords(3).plot()
    figure.draw_without_rendering()
    boxes = [axes.get_legend().get_window_extent() for axes in figure.axes[1:]]
    edges = [0, *(x for box in boxes for x in box.intervalx), figure.bbox.x1]
    assert edges == sorted(edges)
    assert min(axes.bbox.width for axes in figure.axes) > figure.bbox.width / 5
