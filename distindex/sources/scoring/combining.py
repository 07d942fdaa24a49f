"""Combining the numbers that are claimed for a key."""

import numpy as np

from distindex.sources.agreement.kernels import COMPARED, STRAY, WILD
from distindex.sources.claims.blocks import Block, row_medians
from distindex.sources.claims.scales import WILD as WILD_SPREADS
from distindex.sources.claims.scales import Scales

#: Each source starts with this many claims of the average error, so that a few lucky ones weigh little.
PRIOR_CLAIMS = 3


def precisions(tally: np.ndarray) -> np.ndarray:
    """A weight for each source: one over its mean squared distance from the medians."""
    squares = tally[STRAY] + WILD_SPREADS**2 * tally[WILD]
    if not 0 < squares.sum() < np.inf:
        return np.ones(len(squares))
    relative = squares * (tally[COMPARED].sum() / squares.sum())
    return np.asarray((tally[COMPARED] + PRIOR_CLAIMS) / (relative + PRIOR_CLAIMS))


@np.errstate(over="ignore")
def combine(block: Block, scales: Scales, weights: np.ndarray, method: str) -> np.ndarray:
    """Each key's value, or NaN if it has no claims."""
    combined = np.full(len(block.counts), np.nan)
    for keys, sources, values in block.rectangles():
        if method == "mean":
            combined[keys] = (values / values.shape[1]).sum(axis=1)
        elif method == "median":
            combined[keys] = row_medians(values.copy())
        else:
            order = np.argsort(values, axis=1, kind="stable")
            offsets = np.take_along_axis(values, order, axis=1) - scales.center[keys, None]
            believed = np.abs(offsets) <= scales.limit[keys, None]
            mass = np.cumsum(weights[np.take_along_axis(sources, order, axis=1)] * believed, axis=1)
            shares = 2 * np.diff(np.clip(mass / mass[:, -1:], 0.25, 0.75), axis=1, prepend=0.25)
            combined[keys] = scales.center[keys] + (shares * np.where(shares > 0, offsets, 0)).sum(axis=1)
    return combined
