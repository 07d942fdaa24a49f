"""A search's options as users give them, checked against the index and the queries."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from distindex.errors import InputError, LimitError
from distindex.index.format.entries import Settings
from distindex.index.query.chunks import Request
from distindex.index.query.knn import Wanted
from distindex.limits import MAX_K, MAX_RESULT_ROWS, non_negative, whole_number
from distindex.search.metric import Euclidean, Metric, Warped

_EUCLIDEAN = {normalize: Euclidean(normalize) for normalize in (False, True)}


def checked_radius(warp: Any, length: int) -> int:
    """The radius of the band in points: an int as it is, and a float as a share of the length, rounded up."""
    if warp is None:
        return 0
    is_number = isinstance(warp, Real) and not isinstance(warp, bool)
    if is_number and isinstance(warp, Integral) and int(warp) >= 0:
        return min(int(warp), length - 1)
    if is_number and not isinstance(warp, Integral) and 0 <= warp <= 1:
        # By its digits, and less a little: in binary, 0.07 of 100 is just over 7.
        share = float(str(warp)) if isinstance(warp, np.floating) else float(warp)
        return min(math.ceil(share * length * (1 - 1e-12)), length - 1)
    raise InputError(
        "warp must be a whole number of points, or a float from 0 to 1 for a share of the length "
        f"(1.0 for no band), not {warp!r:.40}"
    )


def checked_metric(settings: Settings, warp: Any, length: int) -> Metric:
    radius = checked_radius(warp, length)
    return Warped(settings.normalize, radius) if radius else _EUCLIDEAN[bool(settings.normalize)]


def checked_wanted(request: Request, k: Any, epsilon: Any, max_leaves: Any) -> Wanted:
    snapshot = request.snapshot
    count = len(request.queries)
    k = whole_number("k", k, 1, MAX_K)
    epsilon = non_negative("epsilon", epsilon, 1e6)
    if snapshot.has_trees_for(request.length) and not (snapshot.settings.windowed and request.metric.radius):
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


def checked_exclusion(settings: Settings, given: Any, default: int) -> int:
    if settings.windowed:
        return whole_number("exclusion", default if given is None else given, 0)
    if given:
        raise InputError("exclusion applies only to an index of windows")
    return 0
