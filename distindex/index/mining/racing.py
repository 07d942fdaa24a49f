"""Choosing between the diagonals and the index, by timing both. They give the same neighbours.

The diagonals cost each subject a little for every candidate. The index costs each far more, but grows slowly
with the candidates. So it wins on the largest collections, at a wide stride, and for a few lone subjects.
"""

import time

import numpy as np

from distindex.index.mining.job import Job, Wish
from distindex.index.mining.series import searched
from distindex.index.query.chunks import CHUNK
from distindex.index.query.snapshot import Snapshot
from distindex.search.joining.flats import shared_out
from distindex.search.joining.ranking import NOBODY
from distindex.search.joining.windows import Windows
from distindex.search.metric import Prepared

#: The index is not tried for less work than this, in all or for each subject.
WORTH_SECONDS = 0.1
WORTH_SECONDS_EACH = 0.0005
#: It must promise to be this many times quicker, since the diagonals speed up as they go.
ADVANTAGE = 1.5
_SAMPLE = 6
#: The index finds what a subject excludes along with its neighbours, so there must not be too much of that.
_MOST_HIDDEN = 1 << 12


class Race:
    def __init__(self, snapshot: Snapshot, job: Job, subjects: Windows, wish: Wish):
        self._snapshot = snapshot
        self._job = job
        self._subjects = subjects
        self._wish = wish
        self._seconds_each: float | None = None
        # Where files stand in for the ids of signals that run through them, the index orders ties by file.
        orders_alike = snapshot.settings.layout.has_ids or not snapshot.manifest.is_chained
        self._is_open = orders_alike and job.hidden <= _MOST_HIDDEN and not wish.is_rough

    def favours_index(self, rows: np.ndarray, heaps: np.ndarray, seconds: float) -> bool:
        """For some subjects, on which the diagonals would still spend so many seconds."""
        if not self._is_open or seconds < max(WORTH_SECONDS, WORTH_SECONDS_EACH * len(rows)):
            return False
        if self._seconds_each is None:
            sample = rows[:: -(-len(rows) // _SAMPLE)]
            self.from_index(sample[:1], heaps)  # which opens the shards
            started = time.perf_counter()
            self.from_index(sample, heaps)
            self._seconds_each = (time.perf_counter() - started) / len(sample)
        return ADVANTAGE * self._seconds_each * len(rows) < seconds

    def from_index(self, rows: np.ndarray, heaps: np.ndarray) -> np.ndarray:
        """``ENTRY[row, rank]`` for some subjects, whose heaps give a first threshold."""
        chunks = np.split(rows, range(CHUNK, len(rows), CHUNK))
        return np.concatenate([self._searched(chunk, heaps["upper"][chunk, 0]) for chunk in chunks])

    def _searched(self, rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
        job = self._job
        wish = self._wish
        assert job.atlas is not None
        subjects = self._subjects.only(rows)
        queries = Prepared.of(subjects.raw(), self._snapshot.settings.normalize)
        entries = searched(self._snapshot, job, queries, wish._replace(k=wish.k + job.hidden), limits)
        found = entries["window_id"] != NOBODY
        entries["key"][found] = job.atlas.keys_of(entries["window_id"][found])
        return shared_out(entries, np.arange(len(rows)), subjects.keys, job.exclusion, wish.k, wish.limit)
