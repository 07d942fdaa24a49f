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
