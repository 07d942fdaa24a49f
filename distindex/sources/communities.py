"""Clustering sources into communities, and detecting pairs that are too close to be independent."""

import numpy as np
import pyarrow as pa
from scipy.cluster import hierarchy
from scipy.sparse import csgraph, csr_array
from scipy.spatial.distance import squareform

from distindex.engine import Engine
from distindex.sources.agreement import (
    COMPARED,
    SQUARED_ERROR,
    WILD,
    ComparisonInput,
    PairwiseStats,
    Transform,
    compare,
)
from distindex.sources.blocks import ClaimBlock, KeyScales, commonest
from distindex.sources.claims import ClaimGroup, Claims
from distindex.sources.history import CohesionRecords
from distindex.sources.settings import RankSettings, check_number

#: The distance of two sources counts once they share this many keys. They can be copies at twice as many.
ENOUGH_KEYS = 5


def find_communities(
    records: CohesionRecords, claims: Claims, engine: Engine, order: np.ndarray, separation: float
) -> pa.Table:
    """Return the table of `Ranking.communities`, over all periods. `order` lists the entries best first."""
    check_number("separation", separation, 0, 1e6, above=True)
    standing = np.argsort(order)
    community, size, original = np.zeros((3, len(order)), np.int64)
    original -= 1
    for groups in claims.topics():
        sources = np.unique(np.concatenate([group.members for group in groups]))
        comparison = _distances(claims, groups, sources, engine)
        entries = np.empty(len(sources), np.int64)
        for group in groups:
            entries[np.searchsorted(sources, group.members)] = records.entries_of(group)
        copies = _near_copies(comparison, claims.labels is not None)
        _, labels, sizes = np.unique(
            _cluster(comparison, copies, separation), return_inverse=True, return_counts=True
        )
        best = np.full(len(sizes), len(order))
        np.minimum.at(best, labels, standing[entries])
        compared = comparison.tally[COMPARED] > 0
        community[entries] = (np.argsort(np.lexsort((best, -sizes)))[labels] + 1) * compared
        size[entries] = sizes[labels]
        for source in np.flatnonzero(copies.any(axis=1)):
            first = standing[entries[copies[source]]].min()
            if first < standing[entries[source]]:
                original[entries[source]] = order[first]
    table = records.entries
    for name, column in (("community", community), ("size", size)):
        table = table.append_column(name, pa.array(column, mask=community == 0))
    return table.append_column("copy_of", table["source"].take(pa.array(original, mask=original < 0))).take(
        order
    )


def _neighbours(comparison: PairwiseStats) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the pairs that share enough keys, and each source's distance to the nearest such."""
    comparable = comparison.shared >= np.clip(comparison.shared.max() // 2, 1, ENOUGH_KEYS)
    nearest = comparison.measure.min(axis=1, where=comparable, initial=np.inf)
    return comparable, nearest[np.isfinite(nearest)] if comparable.any() else np.zeros(1)


def _near_copies(comparison: PairwiseStats, labels: bool) -> np.ndarray:
    """Return a mask of the pairs that share their errors.

    Two independent sources are about 1.4 times their error apart, and copies under a fifth of it. The
    members of a community share an error too, but they are no closer than neighbours usually are.
    """
    tally = comparison.tally
    error = np.sqrt(tally[SQUARED_ERROR] / np.maximum(tally[COMPARED] - tally[WILD], 1))
    usual = np.quantile(_neighbours(comparison)[1], 0.75)
    close = comparison.measure <= np.minimum(error / 5, usual / 2)
    if labels:  # sources that are hardly ever wrong are alike without copying
        close &= comparison.shared * error**2 >= ENOUGH_KEYS
    return np.asarray(close & close.T & (comparison.shared >= 2 * ENOUGH_KEYS))


def _cluster(comparison: PairwiseStats, copies: np.ndarray, separation: float) -> np.ndarray:
    """Return each source's cluster, by average linkage cut at `separation` typical neighbour distances."""
    distance = comparison.measure
    comparable, nearest = _neighbours(comparison)
    cut = separation * float(np.median(nearest))
    _, labels = csgraph.connected_components(
        csr_array(comparable & (copies | (distance <= cut))), directed=False
    )
    for component in np.flatnonzero(np.bincount(labels) > 2):
        members = np.flatnonzero(labels == component)
        pairs = np.ix_(members, members)
        # Sources that share too few keys are linked through others, and give no reason to join or to part.
        within = np.where(copies[pairs], 0, np.where(comparable[pairs], distance[pairs], cut))
        tree = hierarchy.linkage(squareform(within, checks=False), "average")
        labels[members] = labels.max() + hierarchy.fcluster(tree, cut * (1 + 1e-9), "distance")
    return np.asarray(labels)


def _from_majority(block: ClaimBlock, scales: KeyScales) -> tuple[ClaimBlock, KeyScales]:
    """Return the block with scales under which any label but a key's commonest has an error of 1."""
    center = commonest(block.keys, block.values, len(block.counts))
    return block, scales._replace(center=center, clip=np.ones(len(center)))


def _with_wild_claims(block: ClaimBlock, scales: KeyScales) -> tuple[ClaimBlock, KeyScales]:
    return block, scales._replace(limit=scales.limit + np.inf, clip=scales.clip * 1e6)


def _distances(
    claims: Claims, groups: list[ClaimGroup], sources: np.ndarray, engine: Engine
) -> PairwiseStats:
    """Return the Euclidean distances over all of a topic's periods.

    An occasional wild value is left out. A source that is often wild may belong to a small community with
    another belief, so its distances are measured with every value in. Two different labels are one apart.
    """

    def compared(settings: RankSettings, transform: Transform | None = None) -> PairwiseStats:
        given = ComparisonInput(sources, claims.blocks(groups), False, transform)
        (stats,) = compare([given], settings, engine)
        return stats

    if claims.labels is not None:
        overlap = compared(RankSettings("overlap", tolerance=0), _from_majority)
        np.sqrt(1 - overlap.measure, out=overlap.measure, where=overlap.shared > 0)
        return overlap
    usual = compared(RankSettings())
    apart = usual.tally[WILD] > usual.tally[COMPARED] / 10
    if apart.any():
        whole = compared(RankSettings(), _with_wild_claims)
        for ours, theirs in ((usual.measure, whole.measure), (usual.shared, whole.shared)):
            ours[apart], ours[:, apart] = theirs[apart], theirs[:, apart]
        usual.tally[:, apart] = whole.tally[:, apart]
    return usual
