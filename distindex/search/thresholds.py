"""What each query has found so far, and so how far it still has to look."""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel


def unlimited(shape: int | tuple[int, ...]) -> np.ndarray:
    """Infinities, for a third of what ``np.full`` costs a lone query."""
    array = np.empty(shape)
    array.fill(np.inf)
    return array


class Thresholds(NamedTuple):
    """For queries that are searched together. A range search has heaps of no entries, and only the limit."""

    best: np.ndarray  # float64[query, k]: a max-heap of the least upper bounds of candidates that are kept
    limit: np.ndarray  # float64[query]: no answer is farther than this
    shrink: float  # 1 / (1 + epsilon)

    @classmethod
    def nearest(cls, k: int, limit: np.ndarray, epsilon: float = 0.0) -> "Thresholds":
        """Thresholds that fall as the k nearest are found."""
        return cls(unlimited((len(limit), k)), limit, 1 / (1 + epsilon))

    @classmethod
    def within(cls, radii: np.ndarray) -> "Thresholds":
        """Thresholds that stay where they are."""
        return cls(np.empty((len(radii), 0)), radii, 1.0)

    @property
    def heap_size(self) -> int:
        return int(self.best.shape[1])

    def copy(self) -> "Thresholds":
        return Thresholds(self.best.copy(), self.limit.copy(), self.shrink)

    def reaches(self) -> np.ndarray:
        """`reach` for every query."""
        return np.minimum(self.limit, self.best[:, 0] * self.shrink) if self.heap_size else self.limit

    def exact_reaches(self) -> np.ndarray:
        """What `reaches` would be without epsilon."""
        return np.minimum(self.limit, self.best[:, 0]) if self.heap_size else self.limit


@kernel(allocates=False, forceinline=True)
def reach(thresholds: Thresholds, query: int) -> float:
    """A series whose lower bound is above this is not needed.

    Epsilon shrinks only the heap's top. Shrinking `limit`, which no kept candidate backs, could leave
    fewer than k.
    """
    if thresholds.best.shape[1] == 0:
        return thresholds.limit[query]
    return min(thresholds.limit[query], thresholds.best[query, 0] * thresholds.shrink)


@kernel(allocates=False, forceinline=True)
def matters(thresholds: Thresholds, query: int, lower: float, upper: float) -> bool:
    """Whether a candidate is within reach, or is one of those that the threshold rests on."""
    in_heap = thresholds.best.shape[1] > 0 and upper <= thresholds.best[query, 0]
    return lower <= reach(thresholds, query) or (in_heap and thresholds.shrink < 1)


@kernel(allocates=False)
def offer(heap: np.ndarray, upper: float) -> None:
    """Let an upper bound replace the largest in a heap, if it is smaller."""
    if len(heap) == 0 or upper >= heap[0]:
        return
    at = 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= upper:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = upper


@kernel(allocates=False)
def offer_all(thresholds: Thresholds, queries: np.ndarray, upper: np.ndarray) -> None:
    """Tighten the thresholds by candidates that they have not seen."""
    for i in range(len(queries)):
        offer(thresholds.best[queries[i]], upper[i])
