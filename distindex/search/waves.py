"""The order in which a query visits shards."""

from collections.abc import Iterator

import numpy as np

from distindex.jit import kernel

#: After the first wave, a worker takes this many shards at a time. It carries the threshold from one of
#: its shards to the next by itself, so it needs the others' only now and then.
WIDEST_WAVE = 128


def wave_ends(workers_served: int) -> Iterator[int]:
    """How many turns have been taken after each wave. The first takes one, to get a threshold."""
    end = 1
    while True:
        yield end
        end += WIDEST_WAVE * workers_served


@kernel
def turns_of(
    lower: np.ndarray, reaches: np.ndarray, owners: np.ndarray, workers: int, rotation: int
) -> np.ndarray:
    """For each query, the place of each shard among its worker's by lower bound; -1 if it is out of reach.

    Among equal bounds the order starts at shard `rotation`, so that chunks do not all begin on one worker.
    """
    turns = np.full(lower.shape, -1, np.int64)
    for query in range(len(lower)):
        taken = np.zeros(workers, np.int64)
        near = (np.arange(len(owners)) + rotation) % len(owners)
        near = near[lower[query][near] <= reaches[query]]
        for shard in near[np.argsort(lower[query][near], kind="mergesort")]:
            turns[query, shard] = taken[owners[shard]]
            taken[owners[shard]] += 1
    return turns
