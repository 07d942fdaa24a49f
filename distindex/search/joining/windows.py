"""Some windows of one length, as a join takes them."""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel


class Windows(NamedTuple):
    """Window i is ``values[:, starts[i] : starts[i] + length]``, and the starts rise."""

    values: np.ndarray  # float64[channel, point]
    length: int
    starts: np.ndarray  # int64[window]
    #: int64[window]: orders ties. Two of one signal differ by as much as their starts in it.
    keys: np.ndarray
    spots: np.ndarray  # int64[window]: the caller's name for each
    ranges: np.ndarray  # float64[window, channel]: the greatest value less the least

    @classmethod
    def of(
        cls, values: np.ndarray, length: int, starts: np.ndarray, keys: np.ndarray, spots: np.ndarray
    ) -> "Windows":
        values = np.array(values, np.float64, order="C")
        starts = np.array(starts)
        return cls(values, length, starts, np.array(keys), np.array(spots), _ranges(values, length, starts))

    @property
    def size(self) -> int:
        return len(self.starts)

    @property
    def are_flat(self) -> np.ndarray:
        """Whether each is constant in all its channels."""
        return np.asarray(~self.ranges.any(axis=1))

    def only(self, chosen: np.ndarray | slice) -> "Windows":
        return self._replace(
            starts=self.starts[chosen],
            keys=self.keys[chosen],
            spots=self.spots[chosen],
            ranges=self.ranges[chosen],
        )

    def raw(self) -> np.ndarray:
        """The values as ``[window, channel, point]``."""
        return self.values[:, self.starts[:, None] + np.arange(self.length)].swapaxes(0, 1)


@kernel
def _ranges(values: np.ndarray, length: int, starts: np.ndarray) -> np.ndarray:
    """The windows that hold one point share the extremes of what lies before it, and of what lies after."""
    ranges = np.empty((len(starts), len(values)))
    least_before = np.empty(length)
    most_before = np.empty(length)
    for channel in range(len(values)):
        x = values[channel]
        window = 0
        while window < len(starts):
            first = starts[window]
            shared = first + length - 1
            least = most = x[shared]
            for point in range(shared, first - 1, -1):
                least = least_before[point - first] = min(least, x[point])
                most = most_before[point - first] = max(most, x[point])
            least = most = x[shared]
            reached = shared
            while window < len(starts) and starts[window] <= shared:
                offset = starts[window] - first
                while reached < shared + offset:
                    reached += 1
                    least = min(least, x[reached])
                    most = max(most, x[reached])
                ranges[window, channel] = max(most, most_before[offset]) - min(least, least_before[offset])
                window += 1
    return ranges
