"""Every arrangement of an xarray object gives the index, and the answers, of its bare values."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distindex
from distindex import InputError

VALUES = np.random.default_rng(0).standard_normal((4, 3, 20)).cumsum(axis=2)
TIMES = pd.date_range("2026-01-01", periods=20)
COORDS = {"station": list("abcd"), "variable": ["u", "t", "step"], "time": TIMES}
ARRAY = xr.DataArray(VALUES, COORDS).assign_coords(height=("station", [1.5, 2.5, 3.5, 4.5]))
DATASET = ARRAY.to_dataset("variable").assign(crs=0, depth=("station", [5.5, 6.5, 7.5, 8.5]))
FORMS = {
    **{"-".join(dims): ARRAY.transpose(*dims) for dims in permutations(COORDS)},
    "newest first": ARRAY.isel(time=slice(None, None, -1)),
    "only the series named plainly": ARRAY.rename(variable="quantity", time="when").T,
    "only the channels named plainly": ARRAY.rename(station="sample", variable="channel").T,
    "dataset": DATASET,
    "transposed dataset": DATASET.transpose(),
    "dataset of one array": ARRAY.to_dataset(name="readings"),
}


def build(data, channels=True, **options):
    return distindex.build(data, channels=channels, engine="local", **options)


@pytest.fixture(scope="module")
def index():
    with build(ARRAY) as index:
        yield index


@pytest.mark.parametrize("form", FORMS)
def test_ids_and_channels_come_from_the_coordinates(form, index):
    with build(FORMS[form]) as own:
        assert own.channels == ("u", "t", "step")
        for name, values in zip("abcd", VALUES, strict=True):
            np.testing.assert_array_equal(own.get(name), values)
    hits = index.knn(FORMS[form], k=1)
    assert hits.to_arrow()["id"].to_pylist() == hits.to_arrow()["query_id"].to_pylist() == list("abcd")


def test_a_query_is_matched_to_the_channels_by_name(index):
    one = ARRAY.sel(station="c")
    for query in (one, one.T, one[::-1], one.drop_vars(list(one.coords)), DATASET.sel(station="c")):
        hits = index.knn(query, k=1)
        assert list(hits.ids) == ["c"]
        assert hits.distances[0] < 1e-6
    with pytest.raises(InputError, match="lack 'step'"):
        index.knn(one[:2], k=1)
    with build(VALUES) as bare:
        assert bare.knn(ARRAY.T, k=1).to_arrow()["id"].to_pylist() == [0, 1, 2, 3]


def test_options_choose_and_name_the_channels(caplog):
    odd = ARRAY.rename(station="buoy", variable="quantity").transpose("quantity", "buoy", "time")
    for data, options, names, places in (
        (odd, {"channels": ["t", "u"]}, ("t", "u"), [1, 0]),
        (DATASET, {"channels": "t,u"}, ("t", "u"), [1, 0]),
        (odd, {"id": "buoy"}, ("u", "t", "step"), [0, 1, 2]),
        (ARRAY.drop_vars(["variable", "time"]), {"channels": list("xyz")}, ("x", "y", "z"), [0, 1, 2]),
    ):
        with build(data, **options) as index:
            assert index.channels == names
            np.testing.assert_array_equal(index.get("b"), VALUES[1, places])
    assert "read as the channels" not in caplog.text
    with build(xr.DataArray(VALUES)) as index:
        np.testing.assert_array_equal(index.get(1), VALUES[1])
    assert "'dim_1' is read as the channels; if it names the series, set id to it" in caplog.text
    with pytest.raises(InputError, match="set channels=True"):
        build(ARRAY, channels=None)


def test_one_series_and_a_grid_of_them():
    with build(ARRAY.sel(station="b").T) as index:
        np.testing.assert_array_equal(index.get(0), VALUES[1])
    grid = xr.DataArray(VALUES.reshape(2, 2, 3, 20), dims=["y", "x", "band", "time"])
    with build(grid) as index:
        np.testing.assert_array_equal(index.get("1/0"), VALUES[2])
        assert index.knn(grid, k=1).to_arrow()["id"].to_pylist() == ["0/0", "0/1", "1/0", "1/1"]


def test_windows_keep_their_times_and_take_appends(tmp_path):
    with build(ARRAY.isel(station=[0, 1, 2]), uri=tmp_path / "index", window=8) as index:
        index.append(ARRAY.isel(station=[3]).T)
        hits = index.knn(DATASET.sel(station="d").isel(time=slice(10, 18)), k=1)
        assert hits.to_arrow().select(["id", "start_time"]).to_pylist() == [
            {"id": "d", "start_time": TIMES[10]}
        ]
