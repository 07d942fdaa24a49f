"""Mining by all pairs, and signals to try it on."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.naive import by_channel


class Member(NamedTuple):
    id: object
    start: int | None = None


def windows_of(signals, length, stride=1):
    """The members and the values of the windows that have no NaN, from signals by id as [point, channel]."""
    members, values = [], []
    for name, signal in sorted(signals.items()):
        if len(signal) >= length:
            windows = sliding_window_view(np.asarray(signal, np.float64), length, axis=0)
            starts = [at for at in range(0, len(windows), stride) if not np.isnan(windows[at]).any()]
            members += [Member(name, start) for start in starts]
            values += list(windows[starts])
    return members, np.array(values)


def are_near(first, second, exclusion):
    return first.id == second.id and (first.start is None or abs(first.start - second.start) <= exclusion)


def _euclidean(series, one):
    return np.sqrt(((series - one) ** 2).reshape(len(series), one.size).sum(axis=1))


def self_join(members, values, k, exclusion=0, normalize=True, where=None, among=None, measure=None):
    """Rows of (rank, distance, subject, other). Members are in the order of ties, and filters are masks.

    `measure` gives the distances of some ``[series, channel, point]`` to one, and is by default Euclidean.
    """
    if normalize:  # a power of two changes no bit of the result, and keeps squares from underflowing
        values = np.asarray(values, np.float64)
        values = np.ldexp(values, -np.frexp(np.abs(values).max(axis=-1, keepdims=True))[1])
    values = by_channel(values, normalize)
    measure = measure or _euclidean
    ids = np.array([member.id for member in members])
    starts = np.array([member.start or 0 for member in members])
    rows = []
    for subject in range(len(members)) if where is None else np.flatnonzero(where):
        allowed = (ids != ids[subject]) | (np.abs(starts - starts[subject]) > exclusion)
        others = np.flatnonzero(allowed if among is None else allowed & among)
        distances = measure(values[others], values[subject])
        for rank, at in enumerate(np.argsort(distances, kind="stable")[:k], 1):
            rows.append((rank, distances[at], members[subject], members[others[at]]))
    return rows


def all_pairs(members, values, exclusion, times=None, subjects=None, others=None, **options):
    """The distance from each member to each, or inf where the masks or a call's `options` rule a pair out.

    `times` has each member's first and last. Channels are named c0, c1 and so on.
    """
    values = by_channel(values, False)
    ids = np.array([member.id for member in members])
    starts = np.array([member.start or 0 for member in members])
    times = np.array(starts[:, None] + [0, values.shape[-1] - 1] if times is None else times)
    channels = options.get("channels") or [f"c{at}" for at in range(values.shape[1])]
    weights = np.array([channels[name] if isinstance(channels, dict) else 1.0 for name in channels])
    values = np.ascontiguousarray(values[:, [int(name[1:]) for name in channels]])
    means = values.mean(axis=2)
    deviations = np.where(np.ptp(values, axis=2) > 0, values.std(axis=2), 0.0)

    allowed = (ids[:, None] != ids) | (np.abs(starts[:, None] - starts) > exclusion)
    if "own" in options.get("against", ""):
        allowed &= ids[:, None] == ids
    if "past" in options.get("against", ""):
        allowed &= times[:, 1] < times[:, :1]
    for side, mask, name in ((allowed.T, subjects, "skip_flat"), (allowed, others, "skip_flat_neighbors")):
        if mask is not None:
            side &= mask
        if name in options:
            side &= (np.ptp(values, axis=2) > (0 if options[name] is True else options[name])).any(axis=1)
    if "shift" in options:
        allowed &= (np.abs(means[:, None] - means) <= options["shift"]).all(axis=2)
    if "scale" in options:
        low, high = (end * deviations[:, None] for end in options["scale"])
        allowed &= ((low <= deviations) & (deviations <= high)).all(axis=2)

    normalize = options.get("normalize", True)
    values = values - means[:, :, None] if normalize == "mean" else by_channel(values, normalize)
    if options.get("warp"):
        return np.where(allowed, _warped_pairs(values, weights, options["warp"]), np.inf)
    squares = [
        ((values - one) ** 2 * weights[:, None]).reshape(len(values), -1).sum(axis=1) for one in values
    ]
    return np.where(allowed, np.sqrt(squares), np.inf)


def _warped_pairs(values, weights, radius):
    length = values.shape[-1]
    least = {(-1, -1): 0.0}
    for i in range(length):
        for j in range(max(i - radius, 0), min(i + radius + 1, length)):
            cost = sum((values[:, c, i, None] - values[:, c, j]) ** 2 * w for c, w in enumerate(weights))
            a, b, c = (least.get(cell, np.inf) for cell in ((i - 1, j - 1), (i - 1, j), (i, j - 1)))
            least[i, j] = cost + np.minimum(np.minimum(a, b), c)
    return np.sqrt(least[length - 1, length - 1])


def nearest_rows(members, table, k):
    """The rows of a self-join, from a table of `all_pairs`."""
    return [
        (rank, distances[at], subject, members[at])
        for subject, distances in zip(members, table, strict=True)
        for rank, at in enumerate(np.argsort(distances, kind="stable")[:k], 1)
        if distances[at] < np.inf
    ]


def nth_rows(members, table, nth, exclusion):
    """Rows of rank 1 that have each subject's n-th neighbour, where each strikes out those near it."""
    ids = np.array([member.id for member in members])
    starts = np.array([member.start or 0 for member in members])
    rows = []
    for subject, distances in zip(members, table.copy(), strict=True):
        for _ in range(nth):
            at = distances.argmin()
            distance = distances[at]
            distances[(ids == ids[at]) & (np.abs(starts - starts[at]) <= exclusion)] = np.inf
        if distance < np.inf:
            rows.append((1, distance, subject, members[at]))
    return rows


def _picked(rows, k, exclusion, members_of):
    taken, picked = [], []
    for row in rows:
        if len(picked) < k and not any(are_near(a, b, exclusion) for a in members_of(row) for b in taken):
            taken += members_of(row)
            picked.append((len(picked) + 1, *row[1:]))
    return picked


def motifs(rows, k, exclusion=0):
    return _picked(
        sorted((row for row in rows if row[0] == 1), key=lambda row: row[1]),
        k,
        exclusion,
        lambda row: row[2:],
    )


def discords(rows, k, exclusion=0):
    return _picked(
        sorted((row for row in rows if row[0] == 1), key=lambda row: -row[1]),
        k,
        exclusion,
        lambda row: row[2:3],
    )


def rows_in(table, start="start"):
    return [
        (
            row["rank"],
            row["distance"],
            *(Member(row[side + "id"], row.get(side + start)) for side in ("", "other_")),
        )
        for row in table.to_pylist()
    ]


def assert_mined(index, rows, k, apart, start="start", **options):
    """`rows` is the true self-join for k. Distances must be the same to the last bit."""
    assert rows_in(index.self_join(k, **options).to_arrow(), start) == rows
    for count in (2, 40):
        assert rows_in(index.motifs(count, **options).to_arrow(), start) == motifs(rows, count, apart)
        assert rows_in(index.discords(count, **options).to_arrow(), start) == discords(rows, count, apart)


def random_signal(rng, points):
    """Of a random kind, scale and level, perhaps with copied, flat, straight, loud or spiked stretches."""
    noise = rng.standard_normal(points)
    steps = np.arange(points)
    kinds = [noise, noise.cumsum(), np.sin(steps / 3) + 0.05 * noise, (noise / 2).round(), steps % 7 * 1.0]
    signal = kinds[rng.integers(len(kinds))].copy()
    for trouble in rng.integers(6, size=rng.integers(4)):
        size = rng.integers(1, points // 3 + 2)
        at, source = rng.integers(points - size + 1, size=2)
        stretch = signal[at : at + size]
        stretch[:] = [
            signal[source : source + size].copy(),
            stretch[0],
            0.0,
            stretch[0] + steps[:size] / 3,
            stretch * 10.0 ** rng.choice([-7, 3, 7]),
            stretch + (steps[:size] == 0) * 1e12,
        ][trouble]
    return (signal + rng.choice([0, 0, 1e3, 1e10])) * 10.0 ** rng.choice([-100, 0, 0, 0, 100])
