"""Slow, obvious twins of the index's algorithms, and collections to try them on."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def znormalise(rows):
    rows = np.array(rows, np.float64, order="C", ndmin=2)
    constant = rows.max(axis=1, keepdims=True) == rows.min(axis=1, keepdims=True)
    deviation = np.where(constant, 1, rows.std(axis=1, keepdims=True))
    return np.where(constant, 0, (rows - rows.mean(axis=1, keepdims=True)) / deviation)


def by_channel(rows, normalize):
    """Series of one channel or several as float64 ``[series, channel, point]``, each normalised by itself."""
    rows = np.array(rows, np.float64, order="C", ndmin=2)
    shape = (len(rows), 1 if rows.ndim == 2 else rows.shape[1], rows.shape[-1])
    return (znormalise(rows.reshape(-1, shape[2])) if normalize else rows).reshape(shape)


def distances(series, query, normalize=True, warp=0):
    """From one query to every series, in float64 by direct differences. `warp` is a radius in points."""
    series = by_channel(series, normalize)
    query = by_channel(np.reshape(query, (1, *series.shape[1:])), normalize)[0]
    if not warp:
        return np.sqrt(((series - query) ** 2).reshape(len(series), query.size).sum(axis=1))
    length = query.shape[1]
    before = {-1: np.zeros(len(series))}
    for i in range(length):
        row = {}
        for j in range(max(i - warp, 0), min(i + warp + 1, length)):
            cost = sum((series[:, c, j] - query[c, i]) ** 2 for c in range(len(query)))
            least = np.minimum(before.get(j - 1, np.inf), before.get(j, np.inf))
            row[j] = cost + np.minimum(least, row.get(j - 1, np.inf))
        before = row
    return np.sqrt(before[length - 1])


def alike_distances(series, query, normalize=True, warp=0, scale=None, shift=None, weights=None):
    """From ``query[channel, point]`` to ``series[series, channel, point]``; inf for those that are ruled out.

    The query's NaN points are left out.
    """
    series, query = np.array(series, np.float64), np.array(query, np.float64)
    weights = np.ones(len(query)) if weights is None else weights
    is_admitted = np.ones(len(series), bool)
    compared = []
    for channel, own in enumerate(query):
        known = ~np.isnan(own)
        both = np.array([own[known], *series[:, channel, known]])
        means = both.mean(axis=1)
        centred = both - means[:, None]
        lift = np.where(np.abs(centred).max(axis=1) < 1e-140, 2.0**600, 1.0)  # or the squares underflow
        deviations = np.sqrt(((centred * lift[:, None]) ** 2).mean(axis=1)) / lift
        deviations[np.ptp(both, axis=1) == 0] = 0
        if scale is not None:
            is_admitted &= scale[0] * deviations[0] <= deviations[1:]
            is_admitted &= scale[1] == np.inf or deviations[1:] <= scale[1] * deviations[0]
        if shift is not None:
            is_admitted &= np.abs(means[1:] - means[0]) <= shift
        shapes = centred / np.where(deviations, deviations, np.inf)[:, None]
        compared.append(centred if normalize == "mean" else shapes if normalize else both)
    if not warp:
        squares = sum(
            w * ((one[1:] - one[0]) ** 2).sum(axis=1) for w, one in zip(weights, compared, strict=True)
        )
        return np.where(is_admitted, np.sqrt(squares), np.inf)
    length = query.shape[1]
    before = {-1: np.zeros(len(series))}
    for i in range(length):
        row = {}
        for j in range(max(i - warp, 0), min(i + warp + 1, length)):
            cost = sum(w * (one[1:, j] - one[0, i]) ** 2 for w, one in zip(weights, compared, strict=True))
            least = np.minimum(before.get(j - 1, np.inf), before.get(j, np.inf))
            row[j] = cost + np.minimum(least, row.get(j - 1, np.inf))
        before = row
    return np.where(is_admitted, np.sqrt(before[length - 1]), np.inf)


def assert_knn(result, series, queries, k, normalize=True, ids=None, warp=0):
    """`result` is, for every query, the first k series by distance and then id."""
    ids = np.arange(len(series)) if ids is None else np.asarray(ids)
    expected = {"query": [], "rank": [], "id": [], "distance": []}
    for number, query in enumerate(np.array(queries, ndmin=np.ndim(series))):
        true = distances(series, query, normalize, warp)
        best = np.lexsort((ids, true))[:k]
        expected["query"] += [number] * len(best)
        expected["rank"] += range(1, len(best) + 1)
        expected["id"] += ids[best].tolist()
        expected["distance"] += true[best].tolist()
    found = result.to_arrow().select(list(expected)).to_pydict()
    np.testing.assert_allclose(found.pop("distance"), expected.pop("distance"), rtol=1e-12)
    assert found == expected


def window_matches(signals, query, normalize=True, stride=1, warp=0):
    """(distance, series, start) for every window that has no NaN, best first.

    With channels, a signal is ``[point, channel]`` and the query ``[channel, point]``.
    """
    matches = []
    length = np.shape(query)[-1]
    for number, signal in enumerate(signals):
        if len(signal) >= length:
            windows = sliding_window_view(np.asarray(signal, np.float64), length, axis=0)[::stride]
            whole = np.flatnonzero(~np.isnan(windows).reshape(len(windows), -1).any(axis=1))
            true = distances(windows[whole], query, normalize, warp)
            matches += [
                (d, number, start * stride) for d, start in zip(true.tolist(), whole.tolist(), strict=True)
            ]
    return sorted(matches)


def excluding(matches, exclusion, k=None):
    kept = []
    for match in matches:
        if len(kept) != k and all(
            other[1] != match[1] or abs(other[2] - match[2]) > exclusion for other in kept
        ):
            kept.append(match)
    return kept


def walks(count, length, seed=0):
    return np.random.default_rng(seed).standard_normal((count, length)).cumsum(axis=1)


def random_collection(rng, count, length):
    """Series of a random kind, scale, offset and type, some of them repeated and some constant."""
    noise = rng.standard_normal((count, length))
    waves = np.sin(np.arange(length) * rng.uniform(0.05, 3, (count, 1)) + rng.uniform(0, 7, (count, 1)))
    kinds = [noise, noise.cumsum(axis=1), waves + 0.01 * noise, noise.round(), noise**5]
    series = kinds[rng.integers(len(kinds))] * 10.0 ** rng.choice([-9, 0, 0, 6])
    if rng.random() < 0.25:
        series *= 10.0 ** rng.integers(-6, 7, (count, 1))
    series += rng.choice([0, 0, 1e3, 1e9]) * np.abs(series).mean()
    series[rng.integers(count, size=count // 10)] = series[rng.integers(count, size=count // 10)]
    series[rng.integers(count, size=count // 30)] = series[0, 0]
    return series.astype(rng.choice([np.float32, np.float64]))


def extreme_collection(rng, count, length):
    """Walks at the limits of magnitude: huge or tiny, spiked, stuck at one value, or at far levels."""
    series = rng.standard_normal((count, length)).cumsum(axis=1) * 10.0 ** rng.choice([-160, -30, 0, 0, 140])
    huge = rng.choice([-1, 1]) * 10.0 ** rng.choice([4, 9, 20, 37, 60, 150])
    some = rng.integers(count, size=rng.choice([1, count // 2 + 1]))
    match rng.integers(6):
        case 0:
            series[some, rng.integers(length, size=len(some))] = huge
        case 1:
            series[some] = huge
        case 2:
            series[:] = huge
        case 3:
            series[some] += huge
        case 4:
            series += rng.uniform(-1, 1, (count, 1)) * huge
        case 5:
            series *= 10.0 ** rng.uniform(-150, 150, (count, 1)) / max(1, np.abs(series).max())
    return series.clip(-1e150, 1e150)


def random_queries(rng, series, count=4):
    """Members of the collection, near misses, and strangers."""
    chosen = series[rng.integers(len(series), size=count)].astype(np.float64)
    spread = np.abs(chosen - chosen.mean(axis=1, keepdims=True)).mean() or 1.0
    noise = rng.standard_normal(chosen.shape) * spread * np.resize([0, 0.01, 1, 100], count)[:, None]
    return (chosen + noise).clip(-1e150, 1e150)
