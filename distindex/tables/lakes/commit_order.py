"""Order a table's files by the commits that wrote their rows, which decides between repeated readings.

A delete, an update or a compaction copies old rows into new files. Such a file takes the place of the oldest
file that it may have been copied from, and its `Commits` say how much of that order the log vouches for.
"""

import json
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from distindex.store.checksums import compact_json, decoding
from distindex.tables.files import Commits, SourceFile

#: Stands for the commits that the log no longer has.
EXPIRED = -(2**62)

#: The rows in the files that a commit adds: all new, all from the files that it removes, or maybe both.
Rows = Literal["new", "copied", "both"]


class LoggedFile(NamedTuple):
    """A data file that a commit adds or removes."""

    path: str
    spec: Hashable  # how it is partitioned; `partition` compares only under the same one
    partition: Hashable


class Place(NamedTuple):
    """A file's place in the order. `rank` sorts it, and begins with the number of a commit."""

    rank: tuple[Any, ...]
    commits: Commits


def as_logged(place: Place, entry: Any) -> str:
    """Return a file's `SourceFile.logged`: its place, and as JSON what else its format needs."""
    return compact_json([place.rank[:-1], place.commits, entry])


def read_logged(file: SourceFile, name: str) -> tuple[Place, Any]:
    """Return what `as_logged` was given. `name` is the file's in the log, with which every rank ends."""
    with decoding(f"the index's record of {file.path}"):
        rank, commits, entry = json.loads(file.logged)
        return Place((*rank, name), Commits(*commits)), entry


def place_before_log(commit: int, *tiebreak: Any) -> Place:
    """Return the place of a file of which the log only says that it was there after this commit."""
    return Place((commit, *tiebreak), Commits(EXPIRED, commit, in_order=False))


def places_of_added(
    commit: int, rows: Rows, added: Mapping[LoggedFile, int], removed: Mapping[LoggedFile, Place]
) -> dict[str, Place]:
    """Return the places of the files that a commit adds, by path. `added` has a number to sort each by."""
    by_partition = defaultdict(list)
    for file, place in removed.items() if rows != "new" else ():
        by_partition[file.spec, file.partition].append(place)
    inherited = {}
    for spec, partition in {(file.spec, file.partition) for file in added}:
        other_specs = [one for (other, _), some in by_partition.items() if other != spec for one in some]
        originals = by_partition.get((spec, partition), []) + other_specs
        if originals or (rows == "copied" and removed):
            inherited[spec, partition] = _inherited(originals or list(removed.values()), commit, rows)
    places = {}
    for file, tiebreak in added.items():
        rank, commits = inherited.get((file.spec, file.partition)) or ((commit,), Commits(commit, commit))
        places[file.path] = Place((*rank[:3], tiebreak, file.path), commits)
    return places


def _inherited(originals: Sequence[Place], commit: int, rows: Rows) -> Place:
    first = min(one.commits.first for one in originals)
    last = max(one.commits.last for one in originals) if rows == "copied" else commit
    return Place(min(one.rank for one in originals), Commits(first, last, in_order=False))
