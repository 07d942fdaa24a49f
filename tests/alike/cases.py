"""Seeded combinations of the options that say what "alike" means, and the truth under them."""

import numpy as np

from tests import naive

NORMALIZATIONS = (True, "mean", False)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def question(rng, query, names):
    """Options at random for a ``query[channel, point]``, and the query as they take it."""
    options = {"normalize": pick(rng, *NORMALIZATIONS)}
    query = np.array(query, np.float64)
    if len(query) > 1 and rng.random() < 0.6:
        chosen = rng.permutation(len(query))[: rng.integers(1, len(query) + 1)]
        weights = [pick(rng, 1, 1, 0.3), *rng.choice([0, 1e-12, 0.5, 1, 9], len(chosen) - 1)]
        weighted = dict(zip((names[at] for at in chosen), weights, strict=True))
        options["channels"] = pick(rng, weighted, list(weighted))
        query = query[chosen]
    if rng.random() < 0.35:
        options["scale"] = pick(rng, (0.5, 2), (1, 1), (0, 1), (1, np.inf), (0.99, 1.01), (0, 0))
    if rng.random() < 0.35:
        options["shift"] = pick(rng, 0, 1, 3) * np.ptp(query, axis=1).max()
    if (kind := rng.random()) < 0.25:
        options["warp"] = pick(rng, 1, 3)
    elif kind < 0.55:
        options["missing"] = "ignore"
        for channel in query:
            first = rng.integers(len(channel))
            holes = rng.random(len(channel)) < pick(rng, 0, 0.1, 0.9)
            holes[first : first + len(channel) // 3] = True
            holes[rng.permutation(len(channel))[:2]] = False
            channel[holes] = np.nan
    return query, options


def truth(series, query, names, normalize, channels=None, missing=None, **options):
    """The distances to ``series[series, channel, point]``, for the options of a search."""
    chosen = slice(None) if channels is None else [names.index(name) for name in channels]
    weights = list(channels.values()) if isinstance(channels, dict) else None
    return naive.alike_distances(series[:, chosen], query, normalize, weights=weights, **options)


def assert_nearest(distances, found, true, k):
    """These are k of the nearest. With weights or holes, the order of summing differs from the twin's."""
    expected = np.sort(true[true < np.inf])[:k]
    np.testing.assert_allclose(distances, expected, rtol=1e-12, atol=1e-150)
    np.testing.assert_allclose(true[found], expected, rtol=1e-12, atol=1e-150)
    assert len(set(found)) == len(found)
