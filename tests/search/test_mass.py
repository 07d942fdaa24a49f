import os
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from distindex.search import mass
from distindex.search import windows as windows_module
from distindex.search.distances import measure, prepared
from distindex.search.mass import make_mass_query, mass_scan
from distindex.search.simd import COLUMNS
from distindex.search.sliding_products import correlate
from distindex.search.windows import count_windows, whole_stretches, window_runs
from tests import naive

NO_GAPS = np.empty(0, np.int64)


def listed(runs, stride):
    return [start for first, stop in runs.tolist() for start in range(first, stop, stride)]


def runs_of(values, length, stride=1, offsets=None):
    offsets = np.array([0, len(values)]) if offsets is None else offsets
    return window_runs(whole_stretches(values, offsets, NO_GAPS), length, stride, (0, len(values)))


def scanned(values, runs, query, normalize, stride=1, limit=np.inf, k=0):
    """The addresses in order, and their lower and upper bounds."""
    transformed = make_mass_query(prepared(query[None], normalize)[0], normalize)
    parts = mass_scan(values, runs, stride, transformed, limit, np.full(k, np.inf))
    addresses, lower, upper = map(np.concatenate, zip((NO_GAPS, [], []), *parts, strict=True))
    order = np.argsort(addresses)
    return addresses[order], lower[order], upper[order]


def defined(values, starts, query, normalize):
    windows = sliding_window_view(values, len(query))[starts]
    return measure(windows, prepared(query[None], normalize), np.zeros(len(starts), np.int64), normalize)


def assert_bounds_hold(values, runs, query, normalize, stride=1):
    """With no threshold, with a radius that a window lies on, and for the nearest few."""
    starts = np.array(listed(runs, stride))
    true = defined(values, starts, query, normalize)
    ordered = np.sort(true)
    k = min(7, len(true))
    radius = ordered[len(true) // 50]
    for options, reach in (({}, np.inf), ({"limit": radius}, radius), ({"k": k}, ordered[k - 1])):
        addresses, lower, upper = scanned(values, runs, query, normalize, stride, **options)
        assert (np.diff(addresses) > 0).all()
        assert np.isin(addresses, starts).all()
        assert np.isin(starts[true <= reach], addresses).all()
        theirs = true[starts.searchsorted(addresses)]
        assert (lower <= theirs).all()
        assert (theirs <= upper).all()


def rough_signal(rng):
    """Of a random kind, scale, offset and type, with a flat stretch, a spike, a step and holes."""
    signal = naive.random_collection(rng, 8, 500).ravel()
    signal[1000:1400] = signal[999]
    signal[2000] *= 10.0 ** rng.choice([3, 6, 12])
    signal[2500:] += signal[2500] * rng.choice([0, 1e4])
    signal[rng.integers(3000, 4000, 2)] = np.nan
    return signal


@pytest.mark.parametrize("seed", range(30))
def test_runs_equal_a_loop(seed, monkeypatch):
    monkeypatch.setattr(windows_module, "_BLOCK", 7)
    rng = np.random.default_rng(seed)
    offsets = np.cumsum([0, *rng.integers(0, 60, 6) * (rng.random(6) < 0.8)])
    values = np.where(rng.random(offsets[-1]) < rng.choice([0, 0.03, 0.5]), np.nan, 1)
    gaps = np.flatnonzero(rng.random(offsets[-1]) < 0.02)
    length, stride = rng.integers(1, 7, 2)
    span = tuple(np.sort(rng.integers(0, offsets[-1] + 1, 2)))
    expected = [
        start
        for i in range(6)
        for start in range(offsets[i], offsets[i + 1] - length + 1, stride)
        if span[0] <= start < span[1]
        and not np.isnan(values[start : start + length]).any()
        and not ((start < gaps) & (gaps < start + length)).any()
    ]
    runs = window_runs(whole_stretches(values, offsets, gaps), length, stride, span)
    assert listed(runs, stride) == expected
    assert count_windows(runs, stride) == len(expected)


@pytest.mark.parametrize("length", [2, 100, 400, 1600, 2000])
def test_the_fft_stays_within_its_margin_of_direct_products(length):
    rng = np.random.default_rng(length)
    wave = np.cos(np.arange(20_000) * 0.3)
    query = prepared(wave[None, :length], True)[0]
    transformed = make_mass_query(query, True)
    height = len(transformed.factors)
    rows = rng.standard_normal((height, COLUMNS))
    rows[:, 0] = wave[:height]  # all its energy is where the query's is
    rows[7, 1] = 1e4
    rows[:, 2] = 1
    rows = (rows / np.sqrt(np.square(rows).mean(axis=0))).astype(np.float32)
    true = [np.correlate(column, query / np.sqrt(length)) for column in rows.T.astype(np.float64)]
    correlate(rows, transformed.table, transformed.factors, np.zeros(3000, np.uint8))
    assert np.abs(rows[: height - length + 1].T - true).max() < transformed.product_error


@pytest.mark.parametrize("seed", range(120))
def test_the_bounds_hold_on_rough_signals(seed):
    rng = np.random.default_rng(seed)
    signal = rough_signal(rng)
    length = rng.choice([1, 2, 5, 64, 100, 341, 342, 450])
    stride = rng.choice([1, 1, 3, 70])
    offsets = np.sort([0, *rng.integers(0, 4000, rng.choice([0, 6])), 4000])
    runs = runs_of(signal, length, stride, offsets)
    windows = sliding_window_view(signal, length)[listed(runs, stride)]
    for query in (*naive.random_queries(rng, windows), np.ones(length)):
        assert_bounds_hold(signal, runs, query, bool(seed % 2), stride)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("offset", [0, 1e9, 1e15])
@pytest.mark.parametrize("magnitude", [1e-320, 1e-200, 1e-160, 1e-148, 1e-143, 1e-40, 1, 1e40, 1e147])
def test_the_bounds_hold_at_any_magnitude(magnitude, offset, normalize):
    walk = naive.walks(1, 2000)[0]
    walk[1000:1200] = walk[999]
    signal = (walk + offset) * (magnitude / (1 + offset) if magnitude > 1 else magnitude)
    for query in (signal[700:750], signal[700:750][::-1], walk[:50], walk[:50] * 1e147, walk[:50] * 1e-170):
        assert_bounds_hold(signal, runs_of(signal, 50), query, normalize)


def test_a_scatter_that_rounds_to_minus_zero_leaves_the_bounds_open():
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.standard_normal(100) * 10.0 ** rng.integers(-4, 5, 100), 40) * 1e-175
    assert_bounds_hold(signal, runs_of(signal, 30), naive.walks(1, 30)[0], True)


@pytest.mark.parametrize(
    "dtype",
    [
        *["i2", "f2", "f4", ">f8"],
        *(pytest.param(name, marks=pytest.mark.slow) for name in ["i1", "u1", "u2", "i4", "u4", "i8", "u8"]),
    ],
)
def test_the_bounds_hold_for_every_type_at_its_extremes(dtype):
    rng = np.random.default_rng(0)
    limits = np.finfo(dtype) if np.dtype(dtype).kind == "f" else np.iinfo(dtype)
    signal = rng.integers(0, 100, 3000).astype(dtype)
    signal[1000:2000] = min(int(limits.max), 10**150) - signal[1000:2000].astype(object)
    signal[[500, 1500]] = max(int(limits.min), -(10**150))
    for normalize in (True, False):
        for start in (100, 480, 1200):
            assert_bounds_hold(signal, runs_of(signal, 40), signal[start : start + 40], normalize)


@pytest.mark.parametrize("length", [2000, pytest.param(65_536, marks=pytest.mark.slow)])
def test_the_bounds_hold_for_long_queries(length):
    signal = naive.walks(1, 12 * length)[0] + 1e9
    stride = length // 20 + 1
    for normalize in (True, False):
        assert_bounds_hold(signal, runs_of(signal, length, stride), signal[:length][::-1], normalize, stride)


def test_windows_come_in_bounded_batches():
    signal = naive.walks(1, 300_000)[0]
    signal[100_000:200_000:50] = 1e12
    query = signal[:8]
    assert_bounds_hold(signal, runs_of(signal, 8), query, True)
    parts = mass_scan(signal, runs_of(signal, 8), 1, make_mass_query(query, False), np.inf, np.empty(0))
    assert max(len(part.addresses) for part in parts) < 100_000


def _troubled(trouble):
    """Walks that would blur bounds whose rounding followed the largest value nearby, and their offsets."""
    signal = naive.walks(1, 60_000)[0]
    offsets = np.array([0, len(signal)])
    if trouble == "offset":
        signal += 1e9
    elif trouble == "spikes":
        signal[::700] = 1e30
        signal[300::700] = -1e9
    elif trouble == "flat":
        signal[10_000:] = np.repeat(signal[10_000::500], 500)
    else:
        offsets = np.arange(0, len(signal) + 1, 200)
        signal = (signal + 1e6) * np.repeat(10.0 ** (np.arange(300) % 20 - 10), 200)
    return signal, offsets


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("trouble", ["offset", "spikes", "flat", "short signals"])
def test_the_bounds_stay_sharp(trouble, normalize):
    signal, offsets = _troubled(trouble)
    runs = runs_of(signal, 100, offsets=offsets)
    query = signal[5020:5120] + naive.walks(1, 100, seed=1)[0] * signal[5020:5120].std() / 10
    _, lower, upper = scanned(signal, runs, query, normalize)
    assert (lower > 0.9 * upper).all()
    tenth = np.sort(defined(signal, listed(runs, 1), query, normalize))[9]
    assert len(scanned(signal, runs, query, normalize, limit=tenth)[0]) <= 12


def test_loose_windows_are_given_when_the_retries_run_out(monkeypatch):
    monkeypatch.setattr(mass, "RETRIES", 0)
    for trouble in ("spikes", "flat"):
        signal = _troubled(trouble)[0][8000:14_000]
        for normalize in (True, False):
            assert_bounds_hold(signal, runs_of(signal, 30), signal[50:80], normalize)


@pytest.mark.slow
@pytest.mark.parametrize(("cpu", "features"), [("x86-64-v3", "+avx,+avx2,+fma"), ("generic", "")])
def test_the_bounds_hold_on_older_cpus(cpu, features):
    if features and not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this CPU cannot run AVX2")
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "rough or magnitude or margin"]
    subprocess.run(
        command, env=os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}, check=True
    )
