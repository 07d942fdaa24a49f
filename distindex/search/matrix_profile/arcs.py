"""What the arcs from each window to its nearest neighbour say of a signal: its regimes, and its chains.

Windows are numbered in order of time. A neighbour is such a number, or `NONE`.
"""

import numpy as np

NONE = -1
#: The random arcs of `_expected_crossings` are sampled so many times, at so many places each time.
_SAMPLES = (1000, 1000)
_NEWTON_STEPS = 12


def crossings(neighbours: np.ndarray) -> np.ndarray:
    """Count the arcs that pass from each window, or before it, to after it."""
    own = np.arange(len(neighbours))
    ends = np.where(neighbours == NONE, own, neighbours)
    opened, closed = (np.bincount(end(own, ends), minlength=len(own)) for end in (np.minimum, np.maximum))
    return np.cumsum(opened - closed)


def regime_changes(neighbours: np.ndarray, count: int, apart: int) -> tuple[np.ndarray, np.ndarray]:
    """Find up to `count` changes by FLUSS, and their crossings as a share of those expected, from the least.

    Windows have their neighbours in their own regime, so few arcs cross a change. Changes keep `apart` from
    each other and from the ends. A place that is crossed as often as by chance is none.
    """
    shares = np.ones(len(neighbours))
    if len(neighbours) > 2 * apart:
        shares[apart:-apart] = (
            crossings(neighbours)[apart:-apart] / _expected_crossings(len(shares))[apart:-apart]
        )
    left = shares.copy()
    found: list[int] = []
    while len(found) < count and left[place := int(left.argmin())] < 1:
        found.append(place)
        left[max(place - apart, 0) : place + apart] = 1
    return np.array(found, np.int64), shares[found]


def _expected_crossings(windows: int) -> np.ndarray:
    """Return the crossings if neighbours were random, which are nearly a parabola.

    STUMPY takes a beta density that is fitted to samples of one seeded draw of such arcs. The same draws are
    made here, since the parabola would often put a change a few windows from where STUMPY does.
    """
    from scipy.special import digamma, polygamma

    random = np.random.RandomState(0)
    drawn = crossings(random.randint(0, windows, windows, np.int64))
    edges = np.arange(windows + 1) / windows
    samples = np.interp(random.uniform(size=_SAMPLES), np.append(0, drawn.cumsum()) / drawn.sum(), edges)
    logs = np.stack([np.log(samples).mean(axis=1), np.log1p(-samples).mean(axis=1)])
    shapes = np.full(logs.shape, 2.0)  # of each fit, by maximum likelihood
    for _ in range(_NEWTON_STEPS):
        total = shapes.sum(axis=0)
        own, shared = polygamma(1, shapes), polygamma(1, total)
        steps = (digamma(shapes) - digamma(total) - logs) / own
        shapes -= steps + steps.sum(axis=0) / (1 / shared - (1 / own).sum(axis=0)) / own
    rise, fall = shapes.mean(axis=1).round(2)
    curve = edges[:-1] ** (rise - 1) * (1 - edges[:-1]) ** (fall - 1)
    return np.asarray(curve * (curve @ drawn) / (curve @ curve))


def longest_chain(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the earliest of the longest chains, given each window's nearest before it and after it.

    Two windows are linked if each is the other's nearest on that side.
    """
    following = np.where((right != NONE) & (left[right] == np.arange(len(left))), right, NONE).tolist()
    links = [0] * len(following)
    for window in reversed(range(len(following))):
        if following[window] != NONE:
            links[window] = links[following[window]] + 1
    chain = [int(np.argmax(links))]
    while following[chain[-1]] != NONE:
        chain.append(following[chain[-1]])
    return np.array(chain, np.int64)
