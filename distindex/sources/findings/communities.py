"""Groups of sources that are close to each other, and pairs that are too close to be independent."""

import numpy as np
import pyarrow as pa
from scipy.cluster import hierarchy
from scipy.sparse import csgraph, csr_array
from scipy.spatial.distance import squareform

from distindex.engine import Engine
from distindex.sources.agreement.kernels import COMPARED, STRAY, WILD
from distindex.sources.agreement.matrices import Comparison, Problem, compare
from distindex.sources.claims.blocks import Block, commonest
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.table import Claims, Group
from distindex.sources.scoring.records import Records
from distindex.sources.settings import Settings, check_number

#: Two sources have met once they share this many keys, and can be called copies at twice as many.
ENOUGH_KEYS = 5


def _neighbours(comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """Which pairs have met, and the distances from sources to the nearest that they have met."""
    met = comparison.shared >= np.clip(comparison.shared.max() // 2, 1, ENOUGH_KEYS)
    nearest = comparison.measure.min(axis=1, where=met, initial=np.inf)
    return met, nearest[np.isfinite(nearest)] if met.any() else np.zeros(1)


def near_copies(comparison: Comparison, labels: bool) -> np.ndarray:
    """Which pairs share their errors.

    Two independent sources are about 1.4 times their error apart, and copies under a fifth of it. The
    members of a camp share an error too, but they are no closer than neighbours usually are.
    """
    tally = comparison.tally
    stray = np.sqrt(tally[STRAY] / np.maximum(tally[COMPARED] - tally[WILD], 1))
    usual = np.quantile(_neighbours(comparison)[1], 0.75)
    close = comparison.measure <= np.minimum(stray / 5, usual / 2)
    if labels:  # sources that are hardly ever wrong are alike without copying
        close &= comparison.shared * stray**2 >= ENOUGH_KEYS
    return np.asarray(close & close.T & (comparison.shared >= 2 * ENOUGH_KEYS))


def cluster(comparison: Comparison, copies: np.ndarray, separation: float) -> np.ndarray:
    """A label for each source, by average linkage cut at `separation` typical neighbour distances."""
    distance = comparison.measure
    met, nearest = _neighbours(comparison)
    cut = separation * float(np.median(nearest))
    _, labels = csgraph.connected_components(csr_array(met & (copies | (distance <= cut))), directed=False)
    for component in np.flatnonzero(np.bincount(labels) > 2):
        members = np.flatnonzero(labels == component)
        pairs = np.ix_(members, members)
        # Sources that never met are linked through others here, and give no reason to join or to part.
        within = np.where(copies[pairs], 0, np.where(met[pairs], distance[pairs], cut))
        tree = hierarchy.linkage(squareform(within, checks=False), "average")
        labels[members] = labels.max() + hierarchy.fcluster(tree, cut * (1 + 1e-9), "distance")
    return np.asarray(labels)


def _from_majority(block: Block, scales: Scales) -> tuple[Block, Scales]:
    """Scales under which any label but a key's commonest strays by 1."""
    center = commonest(block.keys, block.values, len(block.counts))
    return block, scales._replace(center=center, reach=np.ones(len(center)))


def _distances(claims: Claims, groups: list[Group], sources: np.ndarray, engine: Engine) -> Comparison:
    """Euclidean distances over all of a topic's periods.

    A stray wild value is left out. A source that is often wild may belong to a small camp with
    another belief, so its distances are measured with every value in. Two different labels are one apart.
    """
    blocks = (block for group in groups for block in claims.parcels(group))
    if claims.labels is not None:
        (overlap,) = compare(
            [Problem(sources, blocks, False, _from_majority)], Settings("overlap", tolerance=0), engine
        )
        np.sqrt(1 - overlap.measure, out=overlap.measure, where=overlap.shared > 0)
        return overlap
    (usual,) = compare([Problem(sources, blocks)], Settings(), engine)
    apart = usual.tally[WILD] > usual.tally[COMPARED] / 10
    if apart.any():
        blocks = (
            (parcel, scales._replace(limit=scales.limit + np.inf, reach=scales.reach * 1e6))
            for group in groups
            for parcel, scales in claims.parcels(group)
        )
        (whole,) = compare([Problem(sources, blocks)], Settings(), engine)
        for ours, theirs in ((usual.measure, whole.measure), (usual.shared, whole.shared)):
            ours[apart], ours[:, apart] = theirs[apart], theirs[:, apart]
        usual.tally[:, apart] = whole.tally[:, apart]
    return usual


def find_communities(
    records: Records, claims: Claims, engine: Engine, order: np.ndarray, separation: float
) -> pa.Table:
    """The table of `Ranking.communities`, over all periods given; `order` lists the entries best first."""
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
        copies = near_copies(comparison, claims.labels is not None)
        _, labels, sizes = np.unique(
            cluster(comparison, copies, separation), return_inverse=True, return_counts=True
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
