"""Many series or windows at once, named by where they lie."""

from typing import NamedTuple

import numpy as np

#: The series or windows of a shard at the addresses from `first` up to `stop`, as far as they pass a filter.
SPAN = np.dtype(
    [
        ("shard", np.int64),
        ("first", np.int64),
        ("stop", np.int64),
        ("count", np.int64),
        ("points", np.int64),  # about as many as it takes to hold them, in one channel
    ]
)
_ADDRESS_BITS = 32


def spots_of(shards: np.ndarray | int, addresses: np.ndarray) -> np.ndarray:
    """A *spot* is a shard and an address in one number."""
    return np.asarray((np.asarray(shards, np.int64) << _ADDRESS_BITS) + addresses)


def split_spots(spots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(spots, 1 << _ADDRESS_BITS)


class Excerpt(NamedTuple):
    """The values of some series or windows, in the order of their spots."""

    spots: np.ndarray
    values: np.ndarray  # raw series, or float64[channel, point]
    starts: np.ndarray  # for windows: where each begins among those points

    @classmethod
    def join(cls, parts: list["Excerpt"], windowed: bool) -> "Excerpt":
        if len(parts) == 1:
            return parts[0]
        before = np.cumsum([0, *(part.values.shape[-1] for part in parts[:-1])])
        return cls(
            np.concatenate([part.spots for part in parts]),
            np.concatenate([part.values for part in parts], axis=1 if windowed else 0),
            np.concatenate([part.starts + shift for part, shift in zip(parts, before, strict=True)]),
        )
