"""How indexes and results show themselves."""

import pickle
import sys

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
