"""A search's options as users give them, checked against the index and the queries."""

from typing import Any

from distindex.errors import InputError, LimitError
from distindex.index.query.chunks import Request
from distindex.index.query.knn import Wanted
from distindex.limits import MAX_K, MAX_RESULT_ROWS, non_negative, whole_number


def checked_wanted(request: Request, k: Any, epsilon: Any, max_leaves: Any) -> Wanted:
    snapshot = request.snapshot
    count, length = request.queries.shape
    k = whole_number("k", k, 1, MAX_K)
    epsilon = non_negative("epsilon", epsilon, 1e6)
    if snapshot.has_trees_for(length):
        k = min(k, max(1, snapshot.manifest.count))
    else:  # sliding over the signals has no leaves, and nothing to gain by being rough
        epsilon = 0.0
        max_leaves = None
    if count * k > MAX_RESULT_ROWS:
        raise LimitError(
            f"{count:,} queries with k = {k:,} exceed the limit of {MAX_RESULT_ROWS:,} rows in one "
            "result; ask in parts, or use the batch job"
        )
    if max_leaves is None or whole_number("max_leaves", max_leaves, 1) >= snapshot.manifest.shards.leaves:
        return Wanted(k, epsilon)
    return Wanted(k, epsilon, int(max_leaves))


def checked_exclusion(request: Request, given: Any, default: int) -> int:
    if request.snapshot.settings.windowed:
        return whole_number("exclusion", default if given is None else given, 0)
    if given:
        raise InputError("exclusion applies only to an index of windows")
    return 0
