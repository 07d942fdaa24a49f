"""`compare_transforms`, its sample and its command."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks import transforms as benchmark
from distindex.engine import get_engine
from distindex.errors import InputError, LimitError
from distindex.store.objects import Store
from distindex.tables import infer_layout, open_dataset
from distindex.transforms import sampling
from distindex.transforms.comparison import compare_transforms, score_transforms

WALKS = np.random.default_rng(0).normal(size=(120, 40)).cumsum(axis=1)


def run(data, **options):
    return compare_transforms(data, **{"engine": "local"} | options)


def measure(result, transform, name="energy"):
    return [row[name] for row in result.to_arrow().to_pylist() if row["transform"] == transform]


def long_table(rows):
    ids, times = np.indices(rows.shape).reshape(2, -1)
    return pa.table({"id": ids, "time": times, "value": rows.ravel()})


def drawn(data, size, window=None, stride=1, seed=0, **options):
    dataset = open_dataset(data)
    layout = infer_layout(dataset, windowed=bool(window), **options)
    where = {"length": window or layout.length, "stride": stride, "engine": get_engine("local")}
    return sampling.draw_sample(dataset, layout, size=size, on_bad="error", seed=seed, **where)


def test_every_layout_gives_the_same_table():
    expected = run(WALKS).to_arrow()
    assert expected.num_rows == 20
    wide = pa.table({"id": np.arange(120)} | {f"t{i}": column for i, column in enumerate(WALKS.T)})
    assert run(wide).to_arrow() == expected
    assert run(pa.table({"values": list(WALKS)})).to_arrow() == expected
    backwards = long_table(WALKS).sort_by([("time", "descending")])
    assert run(backwards, values="value", time="time").to_arrow() == expected


@pytest.mark.parametrize("normalize", [True, False])
def test_the_measures_are_those_of_the_held_out_half(normalize):
    rows = drawn(WALKS, 50, seed=3).rows
    if normalize:
        rows = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
    result = run(WALKS, sample=50, seed=3, sizes=[6], k=2, normalize=normalize)
    assert (result.judged, result.fitted, result.length) == (25, 25, 40)
    for row, expected in zip(
        result.to_arrow().to_pylist(), score_transforms(rows[25:], rows[:25], [6], k=2), strict=True
    ):
        assert row == pytest.approx(expected._asdict())


def test_pca_gains_nothing_on_noise():
    noise = np.random.default_rng(0).normal(size=(64, 256))  # 32 axes would hold all of their own 32 series
    assert measure(run(noise, sizes=32), "pca") == pytest.approx([32 / 256], abs=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_the_windows_are_those_without_a_hole_or_a_gap(seed):
    rng = np.random.default_rng(seed)
    window, stride = int(rng.integers(2, 9)), int(rng.integers(1, 5))
    tables, expected = [], []
    for number, length in enumerate(rng.integers(1, 60, 6)):
        values = np.where(rng.random(length) < 0.05, np.nan, rng.normal(size=length))
        times = np.where(rng.random(length) < 0.05, 9, 1).cumsum()
        tables.append(pa.table({"id": np.full(length, number), "time": times, "value": values}))
        for start in range(0, length - window + 1, stride):
            span = slice(start, start + window)
            if not np.isnan(values[span]).any() and np.diff(times[span]).max() <= 2:
                expected.append(values[span].tolist())
    sample = drawn(pa.concat_tables(tables), 1000, window, stride, values="value", time="time", max_gap=2)
    assert sorted(sample.rows.tolist()) == sorted(expected)


def test_large_and_small_files_are_sampled_evenly(tmp_path):
    for number, count in enumerate([9000, 900, 100]):
        np.save(tmp_path / f"{number}.npy", np.c_[np.full(count, number), np.arange(count)])
    rows = drawn(tmp_path, 1000).rows
    assert len(np.unique(rows, axis=0)) == 1000
    assert np.bincount(rows[:, 0].astype(int)) == pytest.approx([900, 90, 10], abs=30)
    assert rows[:500, 0].mean() == pytest.approx(rows[500:, 0].mean(), abs=0.08)


@pytest.mark.parametrize("layout", ["list", "long"])
def test_only_some_of_a_large_source_is_read(monkeypatch, layout):
    for name, value in {"READ_VALUES": 1200, "PART_VALUES": 200, "LONG_PART_VALUES": 400}.items():
        monkeypatch.setattr(sampling, name, value)
    data, options = (
        (WALKS, {}) if layout == "list" else (long_table(WALKS), {"values": "value", "time": "time"})
    )
    samples = [drawn(data, 20, seed=seed, **options) for seed in (0, 0, 1)]
    numbers = [[WALKS.tolist().index(row) for row in sample.rows.tolist()] for sample in samples]
    assert 30 <= samples[0].seen < 60
    assert numbers[0] == numbers[1] != numbers[2]
    assert np.ptp(numbers[0]) > 60


def test_stored_files_give_one_result_on_both_engines(engine, s3):
    for number, part in enumerate(np.split(WALKS, 3)):
        sink = pa.BufferOutputStream()
        pq.write_table(pa.table({"values": list(part)}), sink)
        Store(s3).write(f"{number}.parquet", sink.getvalue().to_pybytes())
    result = run(s3, window=16, sizes=[4], sample=200, engine=engine)
    assert result.judged == 100
    assert result.to_arrow() == run(s3, window=16, sizes=[4], sample=200).to_arrow()


def test_a_bad_row_is_an_error_or_is_counted(caplog):
    rows = WALKS.copy()
    rows[7, 3] = np.nan
    with pytest.raises(InputError, match=r"row 7.*NaN"):
        run(rows)
    result = run(rows, on_bad="skip")
    assert (result.skipped, result.judged + result.fitted) == (1, 119)
    assert "bad rows" in caplog.text


def test_windows_that_are_left_out_are_counted(caplog):
    signal = WALKS[0].copy()
    signal[20] = np.nan
    result = run(pa.table({"values": [signal, signal[:5]]}), window=8, sizes=4)
    assert result.judged + result.fitted == 33 - 8
    assert "a gap left out of the sample: 8" in caplog.text
    assert "the window left out of the sample: 1" in caplog.text


def test_a_window_and_a_stride_may_be_spans():
    signal = pa.table({"time": np.arange(120).astype("M8[m]").astype("M8[s]"), "value": WALKS[:3].ravel()})
    expected = run(signal, window=10, stride=2, sizes=4).to_arrow()
    assert run(signal, window="10min", stride="2min", sizes=4, timezone="Europe/Oslo").to_arrow() == expected


def test_sizes_above_the_length_are_left_out_aloud(caplog):
    assert measure(run(WALKS[:, :12]), "haar", "size") == [4, 8]
    assert "16, 32" in caplog.text


def test_constant_series_have_no_energy_to_keep():
    result = run(np.ones((8, 8)), sizes=[4])
    assert measure(result, "haar") == measure(result, "haar", "matching_error") == [None]
    assert len(result.plot().axes) == 4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sizes": []}, InputError, "sizes must include"),
        ({"sizes": [41]}, InputError, "at most 40"),
        ({"sizes": [0]}, InputError, "each size"),
        ({"sizes": [2.5]}, InputError, "each size"),
        ({"sizes": range(1, 10**12)}, LimitError, "sizes"),
        ({"window": 41}, InputError, "4 complete windows of 41, but found 0"),
        ({"window": "1h"}, InputError, "no times"),
        ({"window": 1}, InputError, "window"),
        ({"window": 10**12}, LimitError, "window"),
        ({"stride": 2}, InputError, "needs window"),
        ({"sample": 3}, InputError, "sample"),
        ({"sample": 10**9}, LimitError, "lower sample"),
        ({"k": 0}, InputError, "k must"),
        ({"seed": -1}, InputError, "seed"),
        ({"radius": float("nan")}, InputError, "radius"),
        ({"on_bad": "drop"}, InputError, "on_bad"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        run(WALKS, **options)


def test_the_views_show_every_row():
    result = run(WALKS)
    assert repr(result).count("pca") == result._repr_html_().count("pca") == 4
    lines = {line.get_label(): line.get_ydata() for line in result.plot().axes[2].lines}
    assert lines["Haar"] == pytest.approx(100 * np.array(measure(result, "haar", "matching_error")))


def test_the_command_matches_the_function(cli, tmp_path):
    source, picture = tmp_path / "long.parquet", tmp_path / "out.png"
    pq.write_table(long_table(WALKS), source)
    layout = ("--values", "value", "--time", "time", "--window", 16, "--stride", 4)
    done = cli("transforms", source, *layout, "--sizes", "4,6", "--format", "json", "--plot", picture)
    expected = run(source, values="value", time="time", window=16, stride=4, sizes=[4, 6])
    assert json.loads(done.stdout) == expected.to_arrow().to_pylist()
    assert picture.read_bytes().startswith(b"\x89PNG")
    refused = cli("transforms", source, "--sizes", "four")
    assert (refused.exit_code, refused.stdout, refused.stderr.count("\n")) == (1, "", 1)


def test_the_papers_energies_reproduce_on_real_prices(shared_data):
    rows = benchmark.windows(benchmark.closes()[:100])[:4000]
    energy = {
        (m.transform, m.size): m.energy for m in score_transforms(rows, rows[:200], [20, 40], queries=1)
    }
    found = [energy["plain-dft", 40], energy["mirrored-dft", 40], energy["haar", 20]]
    assert found == pytest.approx([0.56, 0.97, 0.92], abs=0.025)


_READINGS = pa.table({"id": [1, 1, 2, 2], "time": [0, 1, 0, 1], "x": [1.5, 2, 3, 4], "y": [4.5, 3, 2, 1]})


@pytest.mark.parametrize(
    ("data", "options", "advice"),
    [
        (WALKS.reshape(40, 3, 40), {}, "give one channel at a time"),
        (pa.table({"x": list(WALKS), "y": list(WALKS)}), {}, "set values to one of"),
        (_READINGS, {"time": "time"}, "set values to one of"),
        (_READINGS, {"layout": "long", "values": ["x", "y"]}, 'set layout="columns"'),
    ],
)
def test_channels_are_refused_with_advice_that_can_be_followed(data, options, advice):
    with pytest.raises(InputError, match=advice) as refusal:
        compare_transforms(data, **options)
    assert "set channels" not in str(refusal.value)
    with pytest.raises(InputError, match="set channels"):
        infer_layout(open_dataset(data), **options)
