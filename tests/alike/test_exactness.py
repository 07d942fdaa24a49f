"""Every combination of the options gives the twin's answers, on flat, huge, tiny and nearly tied values."""

import os

import numpy as np
import pyarrow as pa
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from distindex.index.query.alike import Alike
from distindex.index.scanners.scanner import Visit
from distindex.search.candidates import Thresholds, joined
from tests.alike import cases
from tests.warping.cases import collection, queries_for, signal

SEEDS = range(int(os.environ.get("SEEDS", "24")))


def _all_bounds(shards, batch):
    """On a worker: each candidate under no threshold, and its distance by the definition."""
    found = []
    for number in shards.assignment.numbers.tolist():
        shard = shards[number]
        everything = Thresholds.within(np.array([np.inf]))
        own = joined(list(batch.scanner.intervals(shard, batch, Visit(np.zeros(1, np.int64)), everything)))
        own = own[np.argsort(own["address"])]
        if len(own):
            raw = shard.raw(own["address"].copy(), batch.queries.length)
            found.append((own, batch.measure.distances(batch.queries, own["query"].copy(), raw)))
    return found


def assert_bounds_hold(index, query, options, true):
    """The scanner bounds every admitted series, and gives an upper bound to no other."""
    request, asked = index._request(query, None, Alike(**options))
    (found,) = request.coordinator.ask_all(_all_bounds, request.batch(request.measure.prepare(asked.values)))
    for candidates, distances in found:
        assert (candidates["lower"] <= distances).all()
        assert (distances <= candidates["upper"]).all()
    assert sum((distances < np.inf).sum() for _, distances in found) == (true < np.inf).sum()


def assert_all_calls(rng, index, query, options, true, number_of, **more):
    assert_bounds_hold(index, query, options, true)
    admitted = np.sort(true[true < np.inf])
    for k in (1, 7, 7):  # a lone query takes another path once its shards are loaded
        hits = index.knn(query, k, **options, **more)
        cases.assert_nearest(hits.distances, number_of(hits), true, k)
    if len(admitted):
        radius = admitted[rng.integers(min(len(admitted), 40))] * (1 + 1e-12) + 1e-150
        hits = index.within(query, radius, **options)
        least, most = (admitted.searchsorted(radius * (1 + way * 5e-13), "right") for way in (-1, 1))
        assert least <= len(hits) <= most
        cases.assert_nearest(hits.distances, number_of(hits), true, len(hits))
        rough, exact = (index.count(query, radius, exact=is_exact, **options) for is_exact in (False, True))
        assert rough.lower <= exact.lower == len(hits) == exact.upper <= rough.upper
    histogram = index.histogram(query, 5, method=cases.pick(rng, "tree", "codes", "exact"), **options)
    counts, _ = np.histogram(index.within(query, np.inf, **options).distances, histogram.edges)
    assert histogram.total == counts.sum() == len(admitted)
    assert (histogram.lower <= counts).all() and (counts <= histogram.upper).all()


def with_near_ties(rng, series):
    some = rng.integers(len(series), size=len(series) // 8)
    series[some] = series[0] * (1 - cases.pick(rng, 1e-15, 1e-7) * rng.integers(3, size=series[some].shape))
    return series


@pytest.mark.parametrize("seed", SEEDS)
def test_whole_series(build, seed):
    rng = np.random.default_rng(seed)
    channels, length = cases.pick(rng, 1, 1, 3), cases.pick(rng, 4, 19, 40, 130)
    series = with_near_ties(rng, collection(rng, 300, channels, length))
    built = {
        "normalize": cases.NORMALIZATIONS[seed % 3],
        "warp": seed % 2 == 0,
        "shard_size": 160,
        "leaf_size": 16,
    }
    index = build(series, channels=True, **built) if channels > 1 else build(series[:, 0], **built)
    index.verify()
    for whole in [*queries_for(rng, series), series[0], np.full_like(series[0], series[1, 0, 0])]:
        query, options = cases.question(rng, whole, index.channels)
        true = cases.truth(series, query, index.channels, **options)
        assert_all_calls(rng, index, query, options, true, lambda hits: hits.ids)


# At 250 a shard has windows so near its centre that their squares are subnormal in float32.
@pytest.mark.parametrize("seed", sorted({*SEEDS, 250}))
def test_windows(build, seed):
    rng = np.random.default_rng([1, seed])
    channels, length, stride = cases.pick(rng, 1, 1, 3), cases.pick(rng, 4, 19, 40), cases.pick(rng, 1, 1, 3)
    values = signal(rng, cases.pick(rng, 400, 2500), channels).astype(np.float64)
    values[rng.integers(len(values)), -1] = np.nan
    columns = {f"c{at}": column for at, column in enumerate(values.T)}
    index = build(
        pa.table({"time": np.arange(len(values)), **columns}),
        time="time",
        **({"channels": list(columns)} if channels > 1 else {"values": "c0"}),
        window=cases.pick(rng, length, length, "any"),
        stride=stride,
        normalize=cases.NORMALIZATIONS[seed % 3],
        shard_size=700,
        leaf_size=16,
    )
    index.verify()
    windows = sliding_window_view(values, length, axis=0)[::stride]
    is_whole = ~np.isnan(windows).any(axis=(1, 2))
    for whole in [*queries_for(rng, windows[is_whole]), np.full((channels, length), np.nanmax(values))]:
        query, options = cases.question(rng, whole, index.channels)
        true = np.where(
            is_whole, cases.truth(np.nan_to_num(windows), query, index.channels, **options), np.inf
        )
        starts = lambda hits: [row["start"] // stride for row in hits]  # noqa: E731
        assert_all_calls(rng, index, query, options, true, starts, exclusion=0)
