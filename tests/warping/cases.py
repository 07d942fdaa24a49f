"""Seeded collections and signals, of one channel or several, ordinary or at the limits of magnitude."""

import numpy as np

from tests import naive


def collection(rng, count, channels, length):
    """``[series, channel, point]``, in which each channel is of its own kind and one may be constant."""
    make = naive.extreme_collection if rng.random() < 0.4 else naive.random_collection
    series = np.stack([make(rng, count, length) for _ in range(channels)], axis=1)
    if channels > 1 and rng.random() < 0.3:
        series[:, -1] = 7
    return series


def queries_for(rng, series):
    """Members, near misses and strangers, and a member that is late by a point."""
    state = rng.integers(1 << 30)  # so that every channel comes from the same members
    channels = [naive.random_queries(np.random.default_rng(state), one) for one in series.swapaxes(0, 1)]
    return np.concatenate([np.stack(channels, axis=1), np.roll(series[-1:], 1, axis=2)])


def signal(rng, points, channels):
    """``[point, channel]``, in stretches of different levels and scales."""
    stretches = rng.choice([1, 6])
    series = collection(rng, stretches, channels, -(-points // stretches))
    return np.concatenate(series, axis=1).T[:points].copy()


def radius_for(rng, length):
    return int(rng.choice([1, 2, max(1, length // 10), length]))
