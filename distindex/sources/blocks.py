"""Blocks of claims sorted by key, and the robust statistics of each key.

A key's median and *spread* set the unit in which its claims are compared, and the distance beyond which a
claim is an outlier, or *wild*.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distindex.sources.settings import RankSettings
from distindex.tables.series.ragged import offsets_of, ranges

#: A claim this many spreads out is wild. A spread of Gaussian noise is 1.3 standard deviations, so chance
#: never gets this far.
WILD_SPREADS = 12.0
#: The ratio of the 90th to the 10th percentile of the spreads. One quantity in one unit stays below
#: the first figure; above the second the keys are taken to be in different units.
MIXED_UNITS = (30.0, 100.0)
#: The same for a single key's spread over the 90th percentile.
ODD_KEY = (3.0, 10.0)


@dataclass(frozen=True)
class ClaimBlock:
    """The claims for a range of keys, as a CSR matrix of keys by sources.

    Key k has ``sources[offsets[k]:offsets[k + 1]]``, ascending and distinct, and their finite `values`.
    A label's value is its position among all labels.
    """

    offsets: np.ndarray
    sources: np.ndarray
    values: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """Each key's number of claims."""
        return np.diff(self.offsets)

    @property
    def keys(self) -> np.ndarray:
        """Each claim's key."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.counts)

    def slice(self, start: int, stop: int) -> ClaimBlock:
        claims = slice(self.offsets[start], self.offsets[stop])
        return ClaimBlock(
            self.offsets[start : stop + 1] - claims.start, self.sources[claims], self.values[claims]
        )

    def take(self, keys: np.ndarray) -> ClaimBlock:
        """Return the block of the given keys, in that order. One may come several times."""
        counts = self.counts[keys]
        claims = ranges(self.offsets[keys], counts)
        return ClaimBlock(offsets_of(counts), self.sources[claims], self.values[claims])

    def rectangles(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the keys that have equally many claims, and their sources and values with a row for each."""
        counts = self.counts
        order = np.argsort(counts, kind="stable")
        for keys in np.split(order, np.flatnonzero(np.diff(counts[order])) + 1):
            if len(keys) and counts[keys[0]]:
                part = self if len(keys) == len(counts) else self.take(keys)
                yield keys, part.sources.reshape(len(keys), -1), part.values.reshape(len(keys), -1)


def read_only(*arrays: np.ndarray) -> list[np.ndarray]:
    """Return read-only views, as Ray delivers arrays, so that one compiled kernel serves both engines."""
    views = [array.view() for array in arrays]
    for view in views:
        view.flags.writeable = False
    return views


def places_of(ascending: np.ndarray) -> np.ndarray:
    """Return a table that gives the position of each of some ascending whole numbers."""
    places = np.zeros(int(ascending[-1]) + 1, np.int64)
    places[ascending.astype(np.int64)] = np.arange(len(ascending))
    return places


def block_of_numbers(
    keys: np.ndarray, sources: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> ClaimBlock:
    """Sort finite claims by key and source, and average those that a source repeats."""
    summed = sparse.csr_array((values, (keys, sources)), shape=shape)
    means = summed.data
    if len(means) < len(values):
        repeats = sparse.csr_array((np.ones(len(values)), (keys, sources)), shape=shape).data
        means = np.nan_to_num(means / repeats)  # a sum of huge sentinels can overflow
    return ClaimBlock(summed.indptr.astype(np.int64), summed.indices.astype(np.uint16), means)


def commonest(groups: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
    """Return the commonest label in each of `size` groups: the first of any that tie, or NaN if none."""
    width = int(labels.max(initial=0)) + 1
    pairs, counts = np.unique(groups * width + labels.astype(np.int64), return_counts=True)
    groups, labels = np.divmod(pairs, width)
    most = np.zeros(size, np.int64)
    np.maximum.at(most, groups, counts)
    wins = counts == most[groups]
    first = np.full(size, width)
    np.minimum.at(first, groups[wins], labels[wins])
    return np.where(most > 0, first, np.nan)


def block_of_labels(
    keys: np.ndarray, sources: np.ndarray, labels: np.ndarray, shape: tuple[int, int]
) -> ClaimBlock:
    """Like `block_of_numbers`, but a source that repeats a claim keeps its commonest label."""
    block = block_of_numbers(keys, sources, labels, shape)
    if len(block.values) == len(labels):
        return block
    _, cells = np.unique(keys.astype(np.int64) * shape[1] + sources, return_inverse=True)
    return ClaimBlock(block.offsets, block.sources, commonest(cells, labels, len(block.values)))


def row_medians(values: np.ndarray) -> np.ndarray:
    """Return the median of each row, without overflow. It reorders the rows in place."""
    count = values.shape[1]
    values.partition(count // 2, axis=1)  # one position is several times quicker than two
    upper = values[:, count // 2]
    return np.asarray(upper.copy() if count % 2 else values[:, : count // 2].max(axis=1) / 2 + upper / 2)


def key_statistics(block: ClaimBlock) -> np.ndarray:
    """Return three rows with a column for each key: the median, the spread, and the number of claims.

    The spread is the distance from the median that holds all but the farthest fifth of the claims
    (all but the farthest one, for three to nine claims), so that these cannot move it.
    """
    statistics = np.zeros((3, len(block.counts)))
    for keys, _, values in block.rectangles():
        count = values.shape[1]
        scratch = values.copy()
        median = row_medians(scratch)
        with np.errstate(over="ignore"):
            scratch -= median[:, None]
        np.abs(scratch, out=scratch)
        last = count - 1 - (max(1, count // 5) if count > 2 else 0)
        scratch.partition(last, axis=1)
        statistics[:, keys] = median, np.nan_to_num(scratch[:, last]), np.full(len(keys), count)
    return statistics


def label_statistics(block: ClaimBlock) -> np.ndarray:
    """Like `key_statistics`, with zeros for the median and the spread, which labels lack."""
    statistics = np.zeros((3, len(block.counts)))
    statistics[2] = block.counts
    return statistics


class KeyScales(NamedTuple):
    """How each key's claims are standardised.

    A claim counts as ``value - center``, held within ``±clip`` and divided by `unit`. It is wild if it lies
    beyond `limit`. If some true values are `known`, that has them, and NaN for the other keys.
    """

    center: np.ndarray
    unit: np.ndarray
    clip: np.ndarray
    limit: np.ndarray
    known: np.ndarray | None = None

    @staticmethod
    def neutral(keys: int) -> KeyScales:
        """Return scales that change no claim."""
        return KeyScales(np.zeros(keys), np.ones(keys), np.full(keys, np.inf), np.full(keys, np.inf))

    def take(self, keys: np.ndarray | slice) -> KeyScales:
        known = None if self.known is None else self.known[keys]
        return KeyScales(self.center[keys], self.unit[keys], self.clip[keys], self.limit[keys], known)


def _ramp(ratio: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """Rise from 0 to 1 between the ends, so that a little noise cannot flip the treatment of a key."""
    return np.asarray(np.clip(np.log(ratio / ends[0]) / np.log(ends[1] / ends[0]), 0, 1))


def _spread_of_ties(center: np.ndarray) -> float:
    """Return a typical spread for claims that all tie, from how the keys differ from each other."""
    for sizes in (np.abs(center - np.median(center)), np.abs(center)):
        if sizes.any():
            return float(np.median(sizes[sizes > 0]))
    return 1.0


@np.errstate(over="ignore", divide="ignore")
def choose_scales(statistics: np.ndarray, settings: RankSettings) -> KeyScales:
    """Return the scales of one group's keys, given their `key_statistics`.

    A key's own spread is a noisy unit, and dividing by it hides that an error of 50 is worse than
    an error of 1. So keys share one unit unless their spreads say that they cannot.
    """
    center, spread, count = statistics
    if settings.labels:
        return KeyScales.neutral(len(center))
    # A spread that is only the rounding of averaged repeats is a tie.
    spread = np.where(spread > 4 * np.finfo(float).eps * np.abs(center), spread, 0)
    seen = np.sort(spread[spread > 0])
    if not len(seen):
        seen = np.array([_spread_of_ties(center)])
    tenth = -(-(len(seen) - 1) // 10) if len(seen) > 2 else 0
    low, typical, high = seen[tenth], seen[(len(seen) - 1) // 2], seen[-1 - tenth]
    own = np.where(spread > 0, spread, typical)

    if settings.scale == "auto":
        share = np.maximum(_ramp(high / low, MIXED_UNITS), _ramp(own / high, ODD_KEY))
    else:
        share = np.full(len(own), float(settings.scale == "key"))
    unit = typical ** (1 - share) * own**share
    if not settings.robust:
        return KeyScales(center, unit, np.full(len(own), np.inf), np.full(len(own), np.inf))

    # A few claims can lie close together by chance, and make an ordinary one look far away.
    widening = 1 / np.maximum(count - 2, 1)
    limit = WILD_SPREADS * np.maximum(spread * 30**widening, np.minimum(typical, 100 * unit) * 3**widening)
    return KeyScales(center, unit, WILD_SPREADS * np.maximum(spread, unit), limit)
