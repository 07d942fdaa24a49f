"""The neighbours of whole series, which the index finds."""

import numpy as np

from distindex.index.mining.job import Job, Wish
from distindex.index.mining.parts import excerpt
from distindex.index.mining.rows import rows_of
from distindex.index.protocol.spans import spots_of
from distindex.index.query.chunks import CHUNK, CHUNK_CELLS
from distindex.index.query.knn import Wanted, nearest
from distindex.index.query.snapshot import Snapshot
from distindex.search.candidates import ranks
from distindex.search.joining.flats import shared_out
from distindex.search.joining.ranking import vacancies
from distindex.search.metric import Prepared
from distindex.stopping import checkpoint


def series_neighbours(snapshot: Snapshot, job: Job, spans: np.ndarray, wish: Wish) -> np.ndarray:
    """k rows for each subject. A series' key is its spot."""
    spots, raw, _ = excerpt(snapshot, spans, job.where, job.length)
    if job.flat_range is not None:
        kept = job.keeps(np.ptp(raw.astype(np.float64), axis=-1).reshape(len(raw), -1))
        spots = spots[kept]
        raw = raw[kept]
    queries = Prepared.of(raw, snapshot.settings.normalize)
    distinct, kinds = _distinct(queries.values)
    entries = searched(snapshot, job, queries.only(distinct), wish._replace(k=wish.k + 1))
    return rows_of(spots, spots, shared_out(entries, kinds, spots, 0, wish.k, wish.limit))


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows to search for, and which each row is a copy of. Every copy would read all the others."""
    prints = np.einsum("ij,j->i", values, np.cos(np.arange(values.shape[1])))
    _, firsts, kinds = np.unique(prints, return_index=True, return_inverse=True)
    models = firsts[kinds]
    later = np.flatnonzero(models != np.arange(len(values)))
    unlike = later[(values[later] != values[models[later]]).any(axis=1)]
    models[unlike] = unlike
    return np.unique(models, return_inverse=True)


def searched(
    snapshot: Snapshot, job: Job, queries: Prepared, wish: Wish, limits: np.ndarray | None = None
) -> np.ndarray:
    """``ENTRY[query, rank]`` from the index, with spots for keys. `limits` narrows the wish for each."""
    entries = vacancies((queries.count, wish.k), wish.limit)
    limits = np.full(queries.count, wish.limit) if limits is None else limits
    wanted = Wanted(wish.k, max_leaves=1 if wish.is_rough else None)
    size = max(1, min(CHUNK, CHUNK_CELLS // max(4 * wish.k, len(snapshot.manifest.shards))))
    for first in range(0, queries.count, size):
        checkpoint()
        rows = np.arange(first, min(first + size, queries.count))
        matches = nearest(job.chunk(snapshot, queries.only(rows)), wanted, limits[rows]).matches
        places = first + matches["query"], ranks(matches["query"])
        entries["key"][places] = entries["window_id"][places] = spots_of(matches["shard"], matches["address"])
        entries["lower"][places] = entries["upper"][places] = matches["distance"]
    return entries
