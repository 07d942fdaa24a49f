"""Verifying that a shard's DSTree and codes describe its series.

Every bound that a search uses follows from what is checked here, so a shard that passes has bounds that
hold for all queries. The tolerances are within those that the search itself allows for rounding.
"""

from collections.abc import Iterable

import numpy as np

from distindex.search.bases import Basis
from distindex.search.codec import Codes, failed_checks
from distindex.search.dstree import Tree, ordered_leaves, pyramids, segment_widths
from distindex.search.margins import FLOAT32_ROUNDING
from distindex.search.point_codes import codes_hold


class ShardAudit:
    """Give `add` all of a shard's prepared series, in order; `broken` then names what does not hold.

    `points` are the shard's records of `point_codes.point_record`, if it stores them.
    """

    def __init__(
        self, tree: Tree, codes: Codes, basis: Basis, transform: str, points: np.ndarray | None = None
    ):
        self._tree = tree
        self._codes = codes
        self._basis = basis
        self._transform = transform
        self._points = points
        self._widths = segment_widths(len(basis.order))
        self._leaves = ordered_leaves(tree)
        self._starts = tree.start[self._leaves]
        self._least = np.full((len(tree.left), len(self._widths), 2), np.inf)
        self._most = -self._least
        self._position = 0
        self._broken: set[str] = set()

    def add(self, series: np.ndarray) -> None:
        """Check the codes of the next series, and note the range of their features in each leaf."""
        positions = np.arange(self._position, self._position + len(series))
        self._position += len(series)
        self._widen(series, positions)
        with np.errstate(all="ignore"):  # a NaN fails every comparison, and so is reported
            self._broken.update(failed_checks(self._codes, self._basis, self._transform, series, positions))
            if self._points is not None and not codes_hold(self._points[positions], series):
                self._broken.add("points")

    def broken(self, top: Iterable[tuple[int, list[int], list[float]]]) -> set[str]:
        """Return the names of the checks that failed.

        `top` has the size, segments and flattened ranges of each node that the manifest keeps for the shard.
        """
        rotation = self._basis.rotation.astype(np.float64)
        skew = rotation @ rotation.T - np.eye(len(rotation))
        holds = {
            "tree": self._tree_holds(),
            "summary": self._summary_holds(list(top)),
            "rotation": np.abs(skew).max(initial=0) <= 4 * FLOAT32_ROUNDING,
        }
        return self._broken | {name for name, held in holds.items() if not held}

    def _widen(self, series: np.ndarray, positions: np.ndarray) -> None:
        described = pyramids(series, self._widths)
        margin = described[:, :1, :1] / (4 * np.sqrt(self._widths[1]))
        leaves, firsts = np.unique(self._starts.searchsorted(positions, "right") - 1, return_index=True)
        nodes = self._leaves[leaves]
        least = np.minimum.reduceat(described + margin, firsts)
        most = np.maximum.reduceat(described - margin, firsts)
        self._least[nodes] = np.minimum(self._least[nodes], least)
        self._most[nodes] = np.maximum(self._most[nodes], most)

    def _tree_holds(self) -> bool:
        """Return whether every node's synopsis contains the features of its series."""
        tree = self._tree
        least = self._least
        most = self._most
        for node in np.flatnonzero(tree.left >= 0)[::-1].tolist():
            children = slice(tree.left[node], tree.left[node] + 2)
            least[node] = least[children].min(axis=0)
            most[node] = most[children].max(axis=0)
        first, segment, ranges = tree.synopses
        owner = np.repeat(np.arange(len(tree.left)), np.diff(first))
        inside = (ranges[:, 0::2] <= least[owner, segment]) & (most[owner, segment] <= ranges[:, 1::2])
        # A node's segments must also cover the series once: at the finest level, each begins where one ends.
        finest = len(self._widths) // 2
        span = finest >> (np.frexp(segment.astype(np.float64))[1] - 1)
        begins = np.sort(owner * finest + segment * span - finest)
        stops = np.sort(owner * finest + segment * span - finest + span)
        return bool(inside.all()) and np.array_equal([0, *stops], [*begins, len(tree.left) * finest])

    def _summary_holds(self, unmatched: list[tuple[int, list[int], list[float]]]) -> bool:
        """Return whether the manifest's nodes are nodes of the tree that hold every series once."""
        tree = self._tree
        first, segment, ranges = tree.synopses
        pending = [0]
        while pending:
            node = pending.pop()
            rows = slice(first[node], first[node + 1])
            entry = (
                tree.stop[node] - tree.start[node],
                segment[rows].tolist(),
                ranges[rows].ravel().tolist(),
            )
            if entry in unmatched:
                unmatched.remove(entry)
            elif tree.left[node] < 0:
                return False
            else:
                pending += [tree.left[node], tree.left[node] + 1]
        return not unmatched
