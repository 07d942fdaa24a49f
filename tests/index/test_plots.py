"""What plots of matches say: their names, times and units, in a new figure or in the user's."""

import logging
import warnings
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import pyarrow as pa
import pytest
from matplotlib import pyplot
from matplotlib.dates import date2num

import distindex
from distindex.plots import figure as figures
from distindex.plots.figure import render, safe_label
from tests import naive
from tests.index.conftest import write_parquet

WALK = 50 + naive.walks(1, 120)[0]
MARCH = datetime(2026, 3, 1, tzinfo=UTC)
HOURS = [MARCH + timedelta(hours=n) for n in range(120)]
DAYS = [date(2026, 3, 1) + timedelta(n) for n in range(120)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend(figure):
    (only,) = figure.legends or [figure.axes[0].get_legend()]
    return [text.get_text() for text in only.get_texts()]


@pytest.mark.parametrize(
    ("times", "name", "x"),
    [
        (pa.array(HOURS, pa.timestamp("ns")), "2026-03-02 06:00", date2num(HOURS)),
        (pa.array(HOURS, pa.timestamp("ms", "Asia/Kolkata")), "2026-03-02 11:30", date2num(HOURS)),
        (pa.array(HOURS, pa.timestamp("us", "-06:00")), "2026-03-02", date2num(HOURS)),
        (pa.array(DAYS), "2026-03-31", date2num(DAYS)),
        (pa.array([time(n // 60, n % 60) for n in range(120)]), "00:30", np.arange(120) / 1440),
        (pa.array(np.arange(120) * 500, pa.duration("ms")), "0:00:15", np.arange(120) / 2),
        (pa.array(1_700_000_000 + np.arange(120)), "time 1700000030", 1_700_000_000 + np.arange(120)),
        (pa.array(np.arange(120) / 4), "time 7.5", np.arange(120) / 4),
    ],
    ids=["naive", "zoned", "offset", "dates", "times of day", "durations", "integers", "floats"],
)
def test_a_match_is_named_and_placed_by_its_time(build, times, name, x):
    table = pa.table({"id": ["pump"] * 120, "time": times, "value": WALK, "site": ["oslo"] * 120})
    found = build(table, values="value", time="time", columns=["site"], window=16).knn(WALK[30:46], 1)
    figure = found.plot(view="timeline")
    assert legend(figure) == [f"1: pump, {name}, site=oslo (0)"]
    whole, mark = figure.axes[0].lines
    np.testing.assert_allclose(whole.get_xydata().T, [x, WALK], rtol=1e-12)
    np.testing.assert_allclose(mark.get_xydata().T, [x[30:46], WALK[30:46]], rtol=1e-12)
    figure.draw_without_rendering()


def test_a_long_signal_across_partitions_keeps_its_times_and_its_gap(build, tmp_path):
    values = naive.walks(1, 12_000)[0]
    times = np.arange(12_000) + 5000 * (np.arange(12_000) >= 8000)
    for day, own in enumerate(np.split(np.arange(12_000), 3)):
        table = pa.table({"id": ["a"] * 4000, "time": times[own], "value": values[own]})
        write_parquet(f"{tmp_path}/lake/day={day}/0.parquet", table)
    figure = (
        build(tmp_path / "lake", window=16, shard_size=3000).knn(values[7990:8006], 1).plot(view="timeline")
    )
    assert legend(figure) == ["1: a, time 7990 (0)"]
    (axes,) = figure.axes
    before, after = (path.vertices[:, 0] for path in axes.collections[0].get_paths())
    assert (before.min(), before.max(), after.min(), after.max()) == (0, 7998, 13_004, 16_994)
    x, y = axes.lines[0].get_xydata().T
    assert x[~np.isnan(y)].tolist() == times[7990:8006].tolist()
    assert np.isnan(y).sum() == 1


def test_a_lone_signal_has_no_id_to_show(build):
    assert legend(build(WALK, window=16).knn(WALK[30:46], 1).plot()) == ["query", "1: point 30 (0)"]
    two = build(np.stack([-WALK, WALK]), window=16)
    assert legend(two.knn(WALK[30:46], 1).plot()) == ["query", "1: id 1, point 30 (0)"]


def test_the_kept_columns_that_tell_matches_apart_come_first(build):
    kept = {"a": ["x"] * 2, "b": ["y"] * 2, "day": [1, 2]}
    found = build({"id": ["p", "p"], "v": np.stack([WALK, -WALK]), **kept}, columns=list(kept)).knn(WALK, 2)
    assert legend(found.plot())[1:] == ["1: p, day=1, a=x (0)", "2: p, day=2, a=x (21.9)"]


def test_original_units_in_the_users_axes(build):
    signals = np.stack([WALK, 3 * WALK + 100])
    found = build(signals, window=16).knn(WALK[30:46] - 7, 2)
    figure, (left, middle, right) = pyplot.subplots(1, 3)
    assert found.plot(ax=left, units="original") is figure
    np.testing.assert_allclose([line.get_ydata() for line in left.lines], [WALK[30:46] - 7, *found.series()])
    assert left.get_ylabel() == "value"
    found.plot(ax=middle, view="timeline", units="original")
    np.testing.assert_allclose([line.get_ydata() for line in middle.lines[:2]], signals[found.ids])
    found.plot(ax=right, view="alignment", rank=2, units="original")
    np.testing.assert_allclose(right.lines[1].get_ydata(), found.series()[1])
    assert pyplot.get_fignums() == [figure.number]
    for options, message in [({"units": "raw"}, "units must be"), ({"ax": figure}, "one Matplotlib axes")]:
        with pytest.raises(distindex.InputError, match=message):
            found.plot(**options)


def test_the_other_plots_take_axes(build):
    series = naive.walks(60, 32)
    prices = pa.table({"time": range(300), "close": 100 + 5 * np.sin(np.arange(300) / 3)})
    backtest = distindex.patterns.backtest(prices)
    results = [build(series).histogram(series[0]), distindex.compare_transforms(series), backtest]
    for result in (*results, backtest.event(-1)):
        figure = pyplot.figure()
        axes = figure.subfigures(1, 2)[1].subplots()
        assert result.plot(ax=axes) is figure
        assert axes.has_data()
        assert (pyplot.get_fignums()[-1], figure.axes) == (figure.number, [axes])
        with pytest.raises(distindex.InputError, match=r"ax must be .*not 5"):
            result.plot(ax=[axes] * 5)


@pytest.mark.parametrize(("count", "options"), [(1, {}), (2, {}), (1, {"topic": "kind"})])
def test_a_ranking_takes_axes(count, options):
    source, key = np.indices((4, 60)).reshape(2, -1)
    value = WALK[key] + np.random.default_rng(0).normal(0, 0.1 + source / 5)
    claims = pa.table({"source": source, "key": key, "value": value, "kind": key % 2})
    figure, axes = pyplot.subplots(1, count)
    assert distindex.sources.rank(claims, **options).plot(ax=axes) is figure
    assert all(one.has_data() for one in np.ravel(axes))


def test_missing_glyphs_are_spelled_out_with_one_warning(build, caplog):
    figures._warn_of_missing_glyphs.cache_clear()
    found = build({"id": ["東京", "大阪 Tromsø"], "v": np.stack([WALK, -WALK])}).knn(WALK, 2)
    with warnings.catch_warnings(action="error"), caplog.at_level(logging.WARNING):
        for _ in range(2):
            figure = found.plot()
            render(figure, "a.png")
    assert legend(figure)[1:] == [r"1: \u6771\u4eac (0)", r"2: \u5927\u962a Tromsø (21.9)"]
    assert ["font.family" in message for message in caplog.messages] == [True]


def test_a_long_label_keeps_both_ends():
    assert safe_label("plant/north/line-7/pump-012", 16) == "plant/no…ump-012"
    assert safe_label("exactly sixteen!", 16) == "exactly sixteen!"
    assert safe_label("") == ""
