"""Holding a shard's synopses and codes against the series that they describe.

Every bound that a search uses follows from what is checked here, so a shard that passes has bounds that
hold for all queries. The tolerances are within those that the search itself allows for rounding.
"""

from collections.abc import Iterator

import numpy as np

from distindex.index.format.entries import ShardEntry, SynopsisNode, unpack_synopsis
from distindex.index.format.head import ShardHead
from distindex.search.bases import spectrum, split_levels
from distindex.search.codes.tiles import CODES, LEAD
from distindex.search.dstree import ordered_leaves, pyramids, segment_widths
from distindex.search.dtw.series import codes_hold
from distindex.search.margins import (
    CLAMP,
    FLOAT32_ROUNDING,
    REST_ERROR,
    ROTATION_ERROR,
    SPECTRUM_ERROR,
    TINY,
    UNDERFLOW,
)
from distindex.search.simd import LANES

#: Twice the rounding of a number that is stored as float32.
_FLOAT32 = 2 * FLOAT32_ROUNDING


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


class Audit:
    """Give `add` all of a shard's prepared series, in order; `broken` then names what does not hold."""

    def __init__(
        self, shard: ShardEntry, head: ShardHead, codes: np.ndarray, points: np.ndarray | None = None
    ):
        self._shard = shard
        self._head = head
        self._codes = codes
        self._points = points
        self._widths = segment_widths(len(head.basis.order))
        self._rotation = head.basis.rotation.astype(np.float64)
        self._leaves = ordered_leaves(head.tree)
        self._starts = head.tree.start[self._leaves]
        self._least = np.full((len(head.tree.left), len(self._widths), 2), np.inf)
        self._most = -self._least
        self._position = 0
        self._broken: set[str] = set()

    def add(self, series: np.ndarray) -> None:
        positions = np.arange(self._position, self._position + len(series))
        self._position += len(series)
        self._widen(series, positions)
        with np.errstate(all="ignore"):  # a NaN fails every comparison, and so is reported
            self._broken.update(self._broken_codes(series, positions))
            if self._points is not None and not codes_hold(self._points[positions], series):
                self._broken.add("points")

    def _widen(self, series: np.ndarray, positions: np.ndarray) -> None:
        described = pyramids(series, self._widths)
        allowance = described[:, :1, :1] / (4 * np.sqrt(self._widths[1]))
        leaves, firsts = np.unique(self._starts.searchsorted(positions, "right") - 1, return_index=True)
        nodes = self._leaves[leaves]
        least = np.minimum.reduceat(described + allowance, firsts)
        most = np.maximum.reduceat(described - allowance, firsts)
        self._least[nodes] = np.minimum(self._least[nodes], least)
        self._most[nodes] = np.maximum(self._most[nodes], most)

    def _stage(self, stage: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scale, square, rest and error of these positions as four rows, and their codes."""
        head = self._head
        tile, lane = divmod(positions, LANES)
        width = int(head.ends[stage + 1] - head.ends[stage])
        records = self._codes[head.offsets[stage] : head.offsets[stage + 1]].view(np.uint32)
        words = records.reshape(-1, CODES // 4 // LANES + width // 4, LANES)[tile, :, lane]
        fields = words[:, :4].copy().view(np.float32).astype(np.float64)
        return fields.T, words[:, 4:].copy().view(np.uint8) - 128.0

    def _broken_codes(self, series: np.ndarray, positions: np.ndarray) -> Iterator[str]:
        basis = self._head.basis
        ends = self._head.ends
        given = spectrum(series, self._shard.transform)
        spectra_slack = np.sqrt(_squares(given)) * SPECTRUM_ERROR + UNDERFLOW
        levels, shapes = split_levels(given, basis.flat)
        if len(levels) and not (np.abs(levels - self._head.levels[positions]) <= spectra_slack).all():
            yield "levels"
        centered = shapes.take(basis.order, axis=1) - basis.center
        values = np.zeros((len(series), max(series.shape[1], ends[-1])))
        scales = np.minimum(basis.unit, CLAMP / np.sqrt(_squares(centered)))
        values[:, : series.shape[1]] = centered * scales[:, None]
        whole = _squares(values)
        slack = spectra_slack * scales
        rotated, width = self._rotation.shape
        values[:, :rotated] = values[:, :width] @ self._rotation.T
        seen, kept, lost = np.zeros((3, len(series)))
        for stage in range(len(ends) - 1):
            (scale, square, rest, error), codes = self._stage(stage, positions)
            true = values[:, ends[stage] : ends[stage + 1]]
            decoded = codes * scale[:, None]
            seen += _squares(true)
            kept += _squares(decoded)
            lost += _squares(true - decoded)
            # The true rest comes from a difference of squares, which the rotation's float32 entries blur.
            low, high = (np.sqrt(np.maximum(whole * (1 + way * REST_ERROR) - seen, 0)) for way in (-1, 1))
            missed = np.maximum(np.maximum(low - rest, rest - high), 0)
            bounded = (np.sqrt(lost + missed**2) <= error + slack) & np.isfinite(square + error)
            if not (bounded & (np.abs(kept + rest**2 - square) <= _FLOAT32 * square + TINY**2)).all():
                yield "codes"
            if stage == 0:
                box = self._head.boxes[positions // LANES**2, :, :, positions // LANES % LANES]
                below = box[:, :, 0] - np.column_stack([values[:, :LEAD], high])
                above = np.column_stack([values[:, :LEAD], low]) - box[:, :, 1]
                outside = np.sqrt(_squares(np.maximum(np.maximum(below, above), 0)))
                if not (outside <= ROTATION_ERROR * np.sqrt(whole) + slack + TINY).all():
                    yield "boxes"

    def _tree_holds(self) -> bool:
        tree = self._head.tree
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

    def _summary_holds(self) -> bool:
        """Whether the manifest's top nodes are nodes of the tree that hold every series once."""
        tree = self._head.tree
        first, segment, ranges = self._head.tree.synopses
        left = unpack_synopsis(self._shard.top)
        pending = [0]
        while pending:
            node = pending.pop()
            rows = slice(first[node], first[node + 1])
            size = tree.stop[node] - tree.start[node]
            entry = SynopsisNode(size, segment[rows].tolist(), ranges[rows].ravel().tolist())
            if entry in left:
                left.remove(entry)
            elif tree.left[node] < 0:
                return False
            else:
                pending += [tree.left[node], tree.left[node] + 1]
        return not left

    def broken(self) -> list[str]:
        skew = self._rotation @ self._rotation.T - np.eye(len(self._rotation))
        holds = {
            "tree": self._tree_holds(),
            "codes": not self._head.blank,
            "summary": self._summary_holds(),
            "rotation": np.abs(skew).max(initial=0) <= 2 * _FLOAT32,
        }
        return sorted(self._broken | {name for name, held in holds.items() if not held})
