"""The consensus, which is the best guess at each key's true value, and the claims that depart from it.

For numbers it is an interquartile mean, weighted by each source's precision and corrected by any known
values. For labels it comes from a `DawidSkene` model, or from a majority vote.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.sparse.linalg import lsqr

from distindex.engine import Engine
from distindex.sources.agreement import COMPARED, SQUARED_ERROR, TALLIES, WILD, tally_block
from distindex.sources.blocks import WILD_SPREADS, ClaimBlock, KeyScales, commonest, row_medians
from distindex.sources.claims import ClaimGroup, Claims
from distindex.sources.dawid_skene import DawidSkene
from distindex.sources.settings import check_choice

#: Each source starts with this many claims of the average error, so that a few lucky ones weigh little.
PRIOR_CLAIMS = 3
#: The ridge penalty, for each source and for each unit of the consensus' mean squared error.
RIDGE = 2.5
#: A known value more than this many units from the consensus says no more, and could overflow.
FARTHEST = 1e6


def consensus_values(claims: Claims, engine: Engine, method: str) -> pa.Table:
    """Return the table of `Ranking.consensus` for numbers."""
    check_choice("method", method, ("weighted", "median", "mean"))
    width = len(claims.sources)
    found = [(np.zeros(0), np.zeros(0, np.int64))]
    for groups in claims.topics():
        weights = np.ones(width)
        if method == "weighted":
            tallies = claims.map(tally_block, groups, engine, width)
            weights = precision_weights(sum(tallies, np.zeros((TALLIES, width))))
        if method == "weighted" and claims.known is not None:
            found += claims.map(calibrate(claims, groups, weights, engine).consensus, groups, engine)
        else:
            found += claims.map(_plain, groups, engine, weights, method)
    values, counts = map(np.concatenate, zip(*found, strict=True))
    return claims.key_table(
        claims.key_rows(), {"value": pa.array(values, from_pandas=True), "sources": counts}
    )


def _plain(
    block: ClaimBlock, scales: KeyScales, weights: np.ndarray, method: str
) -> tuple[np.ndarray, np.ndarray]:
    return _combine(block, scales, weights, method), block.counts


def precision_weights(tally: np.ndarray) -> np.ndarray:
    """Return a weight for each source: one over its mean squared distance from the medians."""
    squares = tally[SQUARED_ERROR] + WILD_SPREADS**2 * tally[WILD]
    if not 0 < squares.sum() < np.inf:
        return np.ones(len(squares))
    relative = squares * (tally[COMPARED].sum() / squares.sum())
    return np.asarray((tally[COMPARED] + PRIOR_CLAIMS) / (relative + PRIOR_CLAIMS))


@np.errstate(over="ignore")
def _combine(block: ClaimBlock, scales: KeyScales, weights: np.ndarray, method: str) -> np.ndarray:
    """Return each key's mean, median or weighted interquartile mean, or NaN if it has no claims."""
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


@dataclass(frozen=True)
class Calibration:
    """A correction of the consensus, learned from known numbers.

    A ridge regression predicts how far the truth lies from the consensus, from how far each source does. So
    it can follow a lone accurate source, and discount a majority that shares its errors. `weights` are the
    sources' in the plain consensus, and `slopes` their coefficients.
    """

    weights: np.ndarray
    slopes: np.ndarray

    def _estimate(self, block: ClaimBlock, scales: KeyScales) -> tuple[np.ndarray, np.ndarray]:
        """Return each key's known or corrected value, and its plain consensus."""
        assert scales.known is not None
        plain, offsets = _offsets(block, scales, self.weights)
        corrected = plain + np.bincount(block.keys, self.slopes[block.sources] * offsets, len(plain))
        return np.where(np.isnan(scales.known), corrected, scales.known), plain

    def consensus(self, block: ClaimBlock, scales: KeyScales) -> tuple[np.ndarray, np.ndarray]:
        """Return each key's known or estimated value, and its number of claims."""
        return self._estimate(block, scales)[0], block.counts

    @np.errstate(over="ignore")
    def errors(self, block: ClaimBlock, scales: KeyScales) -> tuple[ClaimBlock, KeyScales]:
        """Return a block of the square roots of the claims' absolute errors against `consensus`.

        `compare` sums squares, so from this block it sums the absolute errors.
        """
        estimate, plain = self._estimate(block, scales)
        farthest = scales.clip + np.minimum(np.abs(estimate - plain), FARTHEST * scales.unit)
        keys = block.keys
        distances = np.minimum(np.abs(block.values - estimate[keys]), farthest[keys]) / scales.unit[keys]
        return ClaimBlock(block.offsets, block.sources, np.sqrt(distances)), KeyScales.neutral(len(plain))


def calibrate(claims: Claims, groups: list[ClaimGroup], weights: np.ndarray, engine: Engine) -> Calibration:
    """Fit a `Calibration` to the known keys of one topic's groups. Only their claims come to the driver."""
    found = claims.map(_training_set, groups, engine, weights)
    counts, targets, sources, offsets = map(np.concatenate, zip(*found, strict=True))
    if not (targets.any() and offsets.any()):
        return Calibration(weights, np.zeros(len(weights)))
    keys = np.repeat(np.arange(len(counts)), counts)
    # Keys on which the sources differ much would otherwise predict alone.
    sizes = np.bincount(keys, np.abs(offsets)) / counts
    sizes += np.median(sizes) or sizes.mean()
    matrix = sparse.csr_array((offsets / sizes[keys], (keys, sources)), shape=(len(counts), len(weights)))
    targets /= sizes
    penalty = RIDGE * len(np.unique(sources)) * np.mean(targets**2)
    slopes = lsqr(matrix, targets, np.sqrt(penalty), atol=1e-14, btol=1e-14, iter_lim=10 * len(weights))[0]
    return Calibration(weights, slopes)


@np.errstate(over="ignore")
def _offsets(block: ClaimBlock, scales: KeyScales, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each key's consensus, and each claim's distance from it, clipped."""
    consensus, keys = _combine(block, scales, weights, "weighted"), block.keys
    return consensus, np.clip(block.values - consensus[keys], -scales.clip[keys], scales.clip[keys])


@np.errstate(over="ignore")
def _training_set(block: ClaimBlock, scales: KeyScales, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each known key's number of claims and target, and each of their claims' source and offset.

    Targets and offsets are distances from the consensus, in the key's unit.
    """
    assert scales.known is not None
    keys = np.flatnonzero(~np.isnan(scales.known) & (block.counts > 1))
    truth = scales.known[keys]
    block, scales = block.take(keys), scales.take(keys)
    consensus, offsets = _offsets(block, scales, weights)
    targets = np.clip((truth - consensus) / scales.unit, -FARTHEST, FARTHEST)
    return block.counts, targets, block.sources, offsets / scales.unit[block.keys]


def consensus_labels(claims: Claims, models: list[DawidSkene] | None, engine: Engine) -> pa.Table:
    """Return the table of `Ranking.consensus` for labels: by each topic's model, or else by majority."""
    found = [(np.zeros(0), np.zeros(0), np.zeros(0, np.int64))]
    if models is None:
        found += claims.map(_majority, claims.groups, engine)
    else:
        for groups, model in zip(claims.topics(), models, strict=True):
            found += claims.map(model.predict, groups, engine)
    labels, probabilities, counts = map(np.concatenate, zip(*found, strict=True))
    beside = {
        "value": claims.decode(labels),
        "probability": pa.array(probabilities, from_pandas=True),
        "sources": counts,
    }
    return claims.key_table(claims.key_rows(), beside)


@np.errstate(invalid="ignore")
def _majority(block: ClaimBlock, _: KeyScales) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Like `DawidSkene.predict`, with the commonest label and its share."""
    keys, counts = block.keys, block.counts
    labels = commonest(keys, block.values, len(counts))
    return labels, np.bincount(keys, block.values == labels[keys], len(counts)) / counts, counts


def confusions(claims: Claims, models: list[DawidSkene], engine: Engine) -> pa.Table:
    """Return the table of `Ranking.confusion`."""
    names = ["row", "source", "value", "claimed"]
    none = np.zeros(0, np.int64)
    found = [pa.table([none, none.astype(np.uint16), np.zeros(0), np.zeros(0), none], [*names, "claims"])]
    for groups, model in zip(claims.topics(), models, strict=True):
        for table in claims.map(_count_answers, groups, engine, model):
            found.append(table.add_column(0, "row", pa.array(np.full(len(table), groups[0].keys.start))))
    table = _summed(pa.concat_tables(found), names).sort_by([(name, "ascending") for name in names])
    rows, sources, values, claimed, counts = (column.to_numpy() for column in table.columns)
    _, same = np.unique(np.array([rows, sources, values]), axis=1, return_inverse=True)
    columns = {} if claims.columns.topic is None else {"topic": claims.keys["topic"].take(rows)}
    columns |= {
        "source": claims.sources.take(sources),
        "value": claims.decode(values),
        "claimed": claims.decode(claimed),
        "claims": counts,
        "share": counts / np.bincount(same, counts)[same],
    }
    return pa.table(columns)


def _summed(table: pa.Table, names: list[str]) -> pa.Table:
    summed = table.group_by(names, use_threads=False).aggregate([("claims", "sum")])
    return summed.select([*names, "claims_sum"]).rename_columns([*names, "claims"])


def _count_answers(block: ClaimBlock, scales: KeyScales, model: DawidSkene) -> pa.Table:
    """Count each source's claims of each label for each consensus, on keys that are shared or known."""
    informative = block.counts > 1
    if scales.known is not None:
        informative |= ~np.isnan(scales.known)
    answers = {
        "source": block.sources,
        "value": model.predict(block, scales)[0][block.keys],
        "claimed": block.values,
        "claims": np.ones(len(block.values), np.int64),
    }
    return _summed(pa.table(answers).filter(informative[block.keys]), ["source", "value", "claimed"])


def wild_claims(claims: Claims, engine: Engine) -> pa.Table:
    """Return the table of `Ranking.wild`."""
    starts: list[int] = []
    for group in claims.groups:
        sizes = [block.keys for block in group.blocks]
        starts += accumulate(sizes[:-1], initial=group.keys.start)
    found: list[tuple[np.ndarray, ...]] = [
        (np.zeros(0, np.int64), np.zeros(0, np.uint16), np.zeros(0), np.zeros(0))
    ]
    for (keys, *rest), start in zip(claims.map(_wild_in, claims.groups, engine), starts, strict=True):
        found.append((start + keys, *rest))
    keys, sources, values, medians = map(np.concatenate, zip(*found, strict=True))
    beside = {"source": claims.sources.take(sources), "value": claims.decode(values)}
    return claims.key_table(keys, beside | {"median": claims.decode(medians)})


@np.errstate(over="ignore")
def _wild_in(block: ClaimBlock, scales: KeyScales) -> tuple[np.ndarray, ...]:
    """Return the keys, sources and values of a block's wild claims, and those keys' medians."""
    keys = block.keys
    wild = np.abs(block.values - scales.center[keys]) > scales.limit[keys]
    return keys[wild], block.sources[wild], block.values[wild], scales.center[keys[wild]]
