"""How indexes and results show themselves."""

import pickle
import sys

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.plots.figure import render
from tests import naive
from tests.index.conftest import list_column

SERIES = naive.walks(40, 16)
HOSTILE = "<script>$\\frac{$\x1b[31m"


@pytest.fixture
def index(build):
    columns = {
        "id": [HOSTILE, *map(str, range(39))],
        "distance": range(40),
        "distance_data": range(40),
        "<b>": range(40),
    }
    return build(pa.table(columns | {"values": list_column(SERIES)}))


def test_a_kept_column_whose_name_is_taken_gets_a_suffix(index):
    names = index.knn(SERIES[0]).to_arrow().column_names
    assert names == ["query", "rank", "id", "distance", "distance_data_data", "distance_data", "<b>"]


def test_results_convert_to_frames(index):
    for result in (
        index.knn(SERIES[:5]),
        index.histogram(SERIES[0]),
        index.count(SERIES[0], 3),
        index.history(),
    ):
        expected = result.to_arrow().to_pydict()
        assert result.to_pandas().to_dict("list") == result.to_polars().to_dict(as_series=False) == expected


def test_users_text_stays_text(index):
    found = index.knn(SERIES[:5])
    assert "&lt;script&gt;" in found._repr_html_()
    assert "&lt;b&gt;" in index._repr_html_()
    assert "\x1b" not in repr(found)
    assert len(repr(found).splitlines()) == 13
    assert render(found.plot(), "hits.png").startswith(b"\x89PNG")


def test_plots_draw_what_the_result_holds(index):
    (axes,) = index.knn(SERIES[:2], 3).plot(1).axes
    assert len(axes.lines) == 4
    assert axes.lines[1].get_ydata().tolist() == naive.znormalise(SERIES[1])[0].tolist()
    found = index.histogram(SERIES[0], 5)
    band, estimate = (patch.get_data() for patch in found.plot().axes[0].patches)
    assert [a.tolist() for a in (band.baseline, estimate.values, band.values)] == [
        a.tolist() for a in (found.lower, found.estimate, found.upper)
    ]


def test_a_result_outlives_its_index_and_pickles(index):
    found = index.knn(SERIES[3], 2)
    index.close()
    assert pickle.loads(pickle.dumps(found)).to_arrow() == found.to_arrow()


def test_a_missing_extra_is_named(index, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(distindex.MissingExtraError, match="'plot' extra"):
        index.knn(SERIES[0]).plot()


def test_results_give_their_rows_one_by_one(index):
    for result in (
        index.knn(SERIES[:5]),
        index.histogram(SERIES[0]),
        index.knn(SERIES[0], where="id = none"),
    ):
        assert list(result) == result.to_arrow().to_pylist()


def test_one_of_a_thing_is_not_plural(build):
    one = build(SERIES[:1])
    assert repr(one).endswith(f"1 series of length {SERIES.shape[1]} in 1 shard>")
    assert repr(one.history()).startswith("History: 1 version\n")
    assert repr(one.knn(SERIES[0])).startswith("Neighbors: 1 match for 1 query (exact search, ")
    assert repr(one.knn(SERIES[:2])).startswith("Neighbors: 2 matches for 2 queries (exact search, ")
    assert repr(one.histogram(SERIES[0], 1)).startswith("Histogram of 1 distance in 1 bin ")


def test_a_histograms_view_shows_all_of_the_distribution(build):
    series = naive.walks(500, 32)
    found = build(series).histogram(-series[0], np.linspace(0, 40, 201), method="exact")
    true = np.linalg.norm(naive.znormalise(series) + naive.znormalise(series[0]), axis=1)
    _, rows = found._preview()
    edges = [*(row[0] for row in rows), rows[-1][1]]
    assert edges[0] <= true.min() < edges[0] + 0.2
    assert edges[-1] - 0.2 < true.max() <= edges[-1]
    assert 8 < len(rows) <= 16
    assert [row[3] for row in rows] == np.histogram(true, edges)[0].tolist()
    assert "█" * 40 in repr(found)
    assert "█" * 40 in found._repr_html_()
    assert "█" not in repr(build(series).histogram(series[0], [50, 60])).splitlines()[-1].replace(
        "█ certain", ""
    )
