"""The neighbours of windows: along the diagonals, or from the index where that proves quicker."""

import time
from collections.abc import Iterator

import numpy as np

from distindex.index.mining.job import Job, Wish
from distindex.index.mining.parts import excerpt
from distindex.index.mining.racing import Race
from distindex.index.mining.rows import rows_of
from distindex.index.protocol.spans import spots_of
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import Filter
from distindex.search.joining.flats import Flats, Thinning, shared_out
from distindex.search.joining.join import Join
from distindex.search.joining.ranking import in_order, vacancies
from distindex.search.joining.windows import Windows
from distindex.search.sliding.runs import scattered_order
from distindex.stopping import checkpoint

#: Flat subjects share one list of neighbours for each kind, if those have no more entries than this.
_SHARED_ENTRIES = 1 << 22
#: A rough pass meets this many candidates. Under a floor it goes on to a share of them all, or until it has
#: few subjects left.
ROUGH_CANDIDATES = 1 << 13
_ROUGH_SHARE = 1 / 16
_FEW_LEFT = 1 / 32
_NO_EXCLUSION = -1


def window_neighbours(snapshot: Snapshot, job: Job, spans: np.ndarray, wish: Wish) -> np.ndarray:
    """k rows for each subject."""
    subjects = _fetched(snapshot, job, spans, job.where)
    subjects = subjects.only(job.keeps(subjects.ranges))
    entries = vacancies((subjects.size, wish.k), wish.limit)
    varying = np.ones(subjects.size, np.bool_)
    flats = Flats.of(subjects, snapshot.settings.normalize)
    enough = min(wish.k + job.hidden, job.candidates)
    if 0 < len(flats.firsts) * enough <= _SHARED_ENTRIES:
        unexcluding = job._replace(exclusion=_NO_EXCLUSION, hidden=0)
        shared = _nearest(
            snapshot, unexcluding, subjects.only(flats.firsts), wish._replace(k=enough, narrow=None)
        )
        keys = subjects.keys[flats.rows]
        entries[flats.rows] = shared_out(shared, flats.kinds, keys, job.exclusion, wish.k, wish.limit)
        varying[flats.rows] = False
    if varying.any():
        entries[varying] = _nearest(snapshot, job, subjects.only(varying), wish)
    return rows_of(subjects.ids, subjects.keys, entries)


def _fetched(snapshot: Snapshot, job: Job, spans: np.ndarray, where: Filter | None) -> Windows:
    assert job.atlas is not None
    spots, values, starts = excerpt(snapshot, spans, where, job.length)
    return Windows.of(values, job.length, starts, job.atlas.keys_of(spots), spots)


def _blocks(snapshot: Snapshot, job: Job, near: int) -> Iterator[Windows]:
    """First the block at a spot, where the most alike tend to be, and then the others from all over."""
    begins = np.array([spots_of(block["shard"][0], block["first"][0]) for block in job.blocks])
    own = max(0, int(begins.searchsorted(near, "right")) - 1)
    for step in scattered_order(len(begins)).tolist():
        yield _fetched(snapshot, job, job.blocks[(own + step) % len(begins)], job.among)


def _nearest(snapshot: Snapshot, job: Job, subjects: Windows, wish: Wish) -> np.ndarray:
    """``ENTRY[subject, rank]``."""
    normalize = snapshot.settings.normalize
    join = Join(subjects, wish.k, job.exclusion, normalize, wish.limit, wish.floor)
    thinning = Thinning(wish.k + job.hidden, normalize)
    race = Race(snapshot, job, subjects, wish)
    met = 0
    narrowed_at = 0
    left = job.candidates
    started = time.perf_counter()
    for block in _blocks(snapshot, job, int(subjects.ids[0])):
        for count in join.meet(thinning.thinned(block)):
            checkpoint()
            met += count
            if wish.is_rough and _is_rough_enough(join, job, wish, met):
                return in_order(join.heaps)
            if wish.narrow and met >= 2 * narrowed_at:
                join.tighten(wish.narrow(rows_of(subjects.ids, subjects.keys, join.heaps)))
                narrowed_at = met
        left -= block.size
        rows = join.open_rows()
        if not (len(rows) and left):
            break
        if race.favours_index(rows, join.heaps, (time.perf_counter() - started) / block.size * left):
            entries = in_order(join.heaps)
            entries[rows] = race.from_index(rows, join.heaps)
            return entries
        started = time.perf_counter()
    return in_order(join.heaps)


def _is_rough_enough(join: Join, job: Job, wish: Wish, met: int) -> bool:
    if wish.floor and len(join.open_rows()) <= _FEW_LEFT * len(join.heaps):
        return True
    return met >= max(ROUGH_CANDIDATES, _ROUGH_SHARE * job.candidates if wish.floor else 0)
