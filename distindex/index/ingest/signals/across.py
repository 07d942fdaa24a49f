"""Which partition columns signals run across."""

import logging
from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

from distindex.errors import InputError
from distindex.index.format.tracks import track_of
from distindex.tables import Dataset, Layout
from distindex.tables.names import align, listed

log = logging.getLogger(__name__)

#: Partitions that share less of their times than this were meant to cut time.
_SLIGHT = 1 / 4


class Period(NamedTuple):
    """The times of a partition or, where there are no ids, of a file."""

    first: Any
    last: Any
    partition: str


def can_join(layout: Layout) -> bool:
    """Whether signals are ordered by time, and no point depends on the whole of its signal."""
    timed = layout.runs_down and layout.time_type is not None
    return layout.windowed and timed and layout.points is None and not layout.padded


def checked_across(given: Any, dataset: Dataset, layout: Layout) -> tuple[str, ...] | str | None:
    """The option as the settings hold it."""
    if isinstance(given, str) and given == "auto":
        return "auto" if can_join(layout) else None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f"across must be 'auto' or a list of partition columns, not {given!r:.60}")
    if not can_join(layout):
        if len(names):
            raise InputError(
                "across applies only to the windows of a table with a time column, which is not resampled "
                "to a length"
            )
        return None
    columns = dataset.partition_columns
    found = tuple(dict.fromkeys(align([name], columns)[0] for name in names))
    if strangers := [name for name in found if name not in columns]:
        have = f"those are {listed(list(columns))}" if columns else "the source has none"
        raise InputError(f"across names {strangers[0]!r}, which is not a partition column; {have}")
    return found


def _overlaps(periods: list[Period], across: list[str]) -> list[tuple[Period, Period]]:
    """Neighbours in time that are in one track, and have some time in common."""
    tracks = defaultdict(list)
    for period in sorted(periods):
        tracks[track_of(period.partition, tuple(across))].append(period)
    return [(a, b) for track in tracks.values() for a, b in pairwise(track) if b.first <= a.last]


def cutting_time(
    periods: list[Period], dataset: Dataset, layout: Layout, before: Collection[str] | None = None
) -> tuple[str, ...]:
    """The partition columns between whose values the times do not overlap, from the innermost folder out.

    Given those that were taken `before`, it warns of a column that is left out and seems to be a time.
    """
    columns = dataset.partition_columns
    across: list[str] = []
    for name in reversed(columns):
        if name in layout.id:
            continue
        overlaps = _overlaps(periods, [name, *across])
        if not overlaps:
            across.insert(0, name)
        elif before is not None:
            whole = sum(period.last - period.first for period in periods)
            shared = sum(min(a.last, b.last) - b.first for a, b in overlaps)
            # A column that had one value, such as the first site, was taken only for want of another.
            if shared < _SLIGHT * whole or (name in before and len(overlaps) < len(periods) / 2 - 1):
                log.warning(
                    "signals do not run across %r, because the times of %s and %s overlap, so windows that "
                    "cross its partitions are missing; if no one id's times overlap, build with across=%r",
                    name,
                    overlaps[0][0].partition,
                    overlaps[0][1].partition,
                    [name, *across],
                )
    return tuple(across)
