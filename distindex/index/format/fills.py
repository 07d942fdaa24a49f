"""filled.npy: which values of a bundle were made up by the build's `fill`. Only a bundle with some has it.

Values are numbered through all the points of the first channel, then through those of the next. The object
lists the numbers at which runs of filled values begin and end, by turns.
"""

import numpy as np

OBJECT = "filled.npy"


def edges_of(filled: np.ndarray) -> np.ndarray:
    """Return the content of the object, given a mask of ``[point]`` or ``[point, channel]``."""
    return np.flatnonzero(np.diff(filled.T.ravel(), prepend=False, append=False))


def are_filled(edges: np.ndarray, chosen: np.ndarray, points: int, channels: int) -> np.ndarray:
    """Return a mask of ``[chosen point, channel]``, in a bundle that has so many `points` and `channels`."""
    return edges.searchsorted(chosen[:, None] + points * np.arange(channels), "right") % 2 == 1
