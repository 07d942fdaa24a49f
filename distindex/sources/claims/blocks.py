"""Claims arranged by key, and what the claims for each key say about it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distindex.tables.series.signals import offsets_of, ranges


@dataclass(frozen=True)
class Block:
    """The claims for a run of keys.

    Key k has ``sources[offsets[k]:offsets[k + 1]]``, ascending and distinct, and their finite `values`.
    A label's value is its position among all labels.
    """

    offsets: np.ndarray
    sources: np.ndarray
    values: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def keys(self) -> np.ndarray:
        """Each claim's key."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.counts)

    def slice(self, start: int, stop: int) -> Block:
        claims = slice(self.offsets[start], self.offsets[stop])
        return Block(self.offsets[start : stop + 1] - claims.start, self.sources[claims], self.values[claims])

    def take(self, keys: np.ndarray) -> Block:
        """The given keys, in that order; one may come several times."""
        counts = self.counts[keys]
        claims = ranges(self.offsets[keys], counts)
        return Block(offsets_of(counts), self.sources[claims], self.values[claims])

    def rectangles(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Keys with equally many claims, with their sources and values as matrices of a row a key."""
        counts = self.counts
        order = np.argsort(counts, kind="stable")
        for keys in np.split(order, np.flatnonzero(np.diff(counts[order])) + 1):
            if len(keys) and counts[keys[0]]:
                part = self if len(keys) == len(counts) else self.take(keys)
                yield keys, part.sources.reshape(len(keys), -1), part.values.reshape(len(keys), -1)


def frozen(*arrays: np.ndarray) -> list[np.ndarray]:
    """Read-only views, as Ray delivers them, so that one compiled kernel serves both engines."""
    views = [array.view() for array in arrays]
    for view in views:
        view.flags.writeable = False
    return views


def arrange(keys: np.ndarray, sources: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> Block:
    """Sort finite claims by key and source, and average those that a source repeats."""
    summed = sparse.csr_array((values, (keys, sources)), shape=shape)
    means = summed.data
    if len(means) < len(values):
        repeats = sparse.csr_array((np.ones(len(values)), (keys, sources)), shape=shape).data
        means = np.nan_to_num(means / repeats)  # a sum of huge sentinels can overflow
    return Block(summed.indptr.astype(np.int64), summed.indices.astype(np.uint16), means)


def commonest(groups: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` groups, its commonest label, the first of any that tie; NaN if it has none."""
    width = int(labels.max(initial=0)) + 1
    pairs, counts = np.unique(groups * width + labels.astype(np.int64), return_counts=True)
    groups, labels = np.divmod(pairs, width)
    most = np.zeros(size, np.int64)
    np.maximum.at(most, groups, counts)
    wins = counts == most[groups]
    first = np.full(size, width)
    np.minimum.at(first, groups[wins], labels[wins])
    return np.where(most > 0, first, np.nan)


def arrange_labels(
    keys: np.ndarray, sources: np.ndarray, labels: np.ndarray, shape: tuple[int, int]
) -> Block:
    """As `arrange`, but a source that repeats a claim keeps its commonest label."""
    block = arrange(keys, sources, labels, shape)
    if len(block.values) == len(labels):
        return block
    _, cells = np.unique(keys.astype(np.int64) * shape[1] + sources, return_inverse=True)
    return Block(block.offsets, block.sources, commonest(cells, labels, len(block.values)))


def describe_labels(block: Block) -> np.ndarray:
    """As `describe`, but labels have no median and no spread."""
    described = np.zeros((3, len(block.counts)))
    described[2] = block.counts
    return described


def row_medians(values: np.ndarray) -> np.ndarray:
    """The median of each row, without overflow. It reorders the rows in place."""
    count = values.shape[1]
    values.partition(count // 2, axis=1)  # one position is several times quicker than two
    upper = values[:, count // 2]
    return np.asarray(upper.copy() if count % 2 else values[:, : count // 2].max(axis=1) / 2 + upper / 2)


def describe(block: Block) -> np.ndarray:
    """Three rows with a column for each key: the median, the spread, and the number of claims.

    The spread is the distance from the median that holds all but the farthest fifth of the claims
    (all but the farthest one, for three to nine claims), so that these cannot move it.
    """
    described = np.zeros((3, len(block.counts)))
    for keys, _, values in block.rectangles():
        count = values.shape[1]
        scratch = values.copy()
        median = row_medians(scratch)
        with np.errstate(over="ignore"):
            scratch -= median[:, None]
        np.abs(scratch, out=scratch)
        last = count - 1 - (max(1, count // 5) if count > 2 else 0)
        scratch.partition(last, axis=1)
        described[:, keys] = median, np.nan_to_num(scratch[:, last]), np.full(len(keys), count)
    return described
