"""Learning from known numbers how to read the claims for all other keys.

A ridge regression predicts how far the truth lies from the consensus, from how far each source does. So
it can follow a lone accurate source, and discount a majority that shares its errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from distindex.engine import Engine
from distindex.sources.agreement.coverage import relative_errors
from distindex.sources.agreement.matrices import Comparison
from distindex.sources.claims.blocks import Block
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.table import Claims, Group
from distindex.sources.scoring.combining import combine

#: The penalty, for each source and for each unit of the consensus' mean squared error.
RIDGE = 2.5
#: In units. A known value farther than this from the consensus says no more, and could overflow.
FARTHEST = 1e6


class _Examples(NamedTuple):
    """Known keys: each one's number of claims and `targets`, and each claim's source and offset.

    Targets and offsets count from the consensus, in the key's unit.
    """

    counts: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    offsets: np.ndarray


@np.errstate(over="ignore")
def _offsets(block: Block, scales: Scales, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each key's consensus, and each claim's distance from it, with wild ones drawn in."""
    consensus, keys = combine(block, scales, weights, "weighted"), block.keys
    return consensus, np.clip(block.values - consensus[keys], -scales.reach[keys], scales.reach[keys])


@np.errstate(over="ignore")
def _examples(block: Block, scales: Scales, weights: np.ndarray) -> _Examples:
    assert scales.known is not None
    keys = np.flatnonzero(~np.isnan(scales.known) & (block.counts > 1))
    truth = scales.known[keys]
    block, scales = block.take(keys), scales.take(keys)
    consensus, offsets = _offsets(block, scales, weights)
    targets = np.clip((truth - consensus) / scales.unit, -FARTHEST, FARTHEST)
    return _Examples(block.counts, targets, block.sources, offsets / scales.unit[block.keys])


@dataclass(frozen=True)
class Calibration:
    """For each source, its weight in the plain consensus and the share of its offset that is added to it."""

    weights: np.ndarray
    slopes: np.ndarray

    def _estimate(self, block: Block, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
        assert scales.known is not None
        plain, offsets = _offsets(block, scales, self.weights)
        corrected = plain + np.bincount(block.keys, self.slopes[block.sources] * offsets, len(plain))
        return np.where(np.isnan(scales.known), corrected, scales.known), plain

    def values(self, block: Block, scales: Scales) -> np.ndarray:
        """Each key's known or estimated value."""
        return self._estimate(block, scales)[0]

    @np.errstate(over="ignore")
    def errors(self, block: Block, scales: Scales) -> tuple[Block, Scales]:
        """Claims whose squares, which tiles sum, are these claims' distances from `values`."""
        estimate, plain = self._estimate(block, scales)
        farthest = scales.reach + np.minimum(np.abs(estimate - plain), FARTHEST * scales.unit)
        keys = block.keys
        distances = np.minimum(np.abs(block.values - estimate[keys]), farthest[keys]) / scales.unit[keys]
        return Block(block.offsets, block.sources, np.sqrt(distances)), Scales.neutral(len(plain))


def calibrate(claims: Claims, groups: list[Group], weights: np.ndarray, engine: Engine) -> Calibration:
    """Learn from the known keys of all periods of a topic. Only their claims come to the driver."""
    found = claims.map(_examples, groups, engine, weights)
    counts, targets, sources, offsets = map(np.concatenate, zip(*found, strict=True))
    if not (targets.any() and offsets.any()):
        return Calibration(weights, np.zeros(len(weights)))
    keys = np.repeat(np.arange(len(counts)), counts)
    # Keys on which the sources differ much would otherwise decide alone.
    sizes = np.bincount(keys, np.abs(offsets)) / counts
    sizes += np.median(sizes) or sizes.mean()
    matrix = sparse.csr_array((offsets / sizes[keys], (keys, sources)), shape=(len(counts), len(weights)))
    targets /= sizes
    penalty = RIDGE * len(np.unique(sources)) * np.mean(targets**2)
    slopes = lsqr(matrix, targets, np.sqrt(penalty), atol=1e-14, btol=1e-14, iter_lim=10 * len(weights))[0]
    return Calibration(weights, slopes)


def closeness(comparison: Comparison, ranked: np.ndarray) -> np.ndarray:
    """From a comparison of `Calibration.errors`: 1 for no error, and a half for the median source's."""
    errors = relative_errors(comparison)
    usual = np.median(errors[ranked]) or errors[ranked].mean() or 1.0
    return np.asarray(usual / (usual + errors))
