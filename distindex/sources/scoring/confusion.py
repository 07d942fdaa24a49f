"""How each source confuses labels, and from that, which label each key has (Dawid and Skene, 1979).

With few labels a source has a whole matrix of what it says for each true label. With many, most cells of
that would never be seen, so it has one accuracy, and all sources favour the same wrong labels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from distindex.sources.claims.blocks import Block, frozen
from distindex.sources.claims.scales import Scales
from distindex.sources.scoring.label_kernels import weigh_by_accuracies, weigh_by_matrices

#: Whole matrices are fitted up to this many labels, and this many cells of all sources together.
MATRIX_LABELS, MATRIX_CELLS = 100, 2_000_000
#: Each row of a matrix starts with this many claims at its source's accuracy, and each source with this
#: many at the accuracy of all.
PRIOR_CLAIMS = 2
#: That in turn starts from claims that are mostly right. Otherwise a handful would be explained as guesses.
PRIOR_RIGHT, PRIOR_WRONG = 9, 1
#: The first accuracy of a source with a cohesion of 0, and of 1.
FIRST_ACCURACIES = (0.5, 0.9)
#: The fit ends when the mean logarithm of a claim's likelihood changes by less than this. The last rounds
#: change little, so the figure rises between two counts of claims, as rounds become costly.
SETTLED, COSTLY_CLAIMS = (1e-5, 1e-4), (100_000, 1_000_000)
MAX_ROUNDS = 100


class Counts(NamedTuple):
    """What is expected of some keys under a model; those of several blocks add up.

    `by_source` has a row of right claims and one of wrong claims, and `by_label` one of keys for which a
    label is true and one of its wrong claims. `cells` are like `Model.matrices`.
    """

    by_source: np.ndarray
    by_label: np.ndarray
    cells: np.ndarray
    log_likelihood: float


def total(parts: Iterable[Counts]) -> Counts:
    def add(ours: Any, theirs: Any) -> Counts:
        return Counts(*map(np.add, ours, theirs))

    return reduce(add, parts)


def _places(ascending: np.ndarray) -> np.ndarray:
    places = np.zeros(int(ascending[-1]) + 1, np.int64)
    places[ascending.astype(np.int64)] = np.arange(len(ascending))
    return places


def _even_matrices(accuracy: np.ndarray, labels: int) -> np.ndarray:
    """The matrices of sources whose errors favour no label."""
    right = accuracy[:, None, None]
    return np.where(np.eye(labels, dtype=bool), right, (1 - right) / (labels - 1))


@dataclass(frozen=True)
class Model:
    """The `accuracy` of each of the `members`, and two rows of `shares` of the `labels`. Both are ascending.

    The shares are among true labels and among wrong claims. `matrices` has the chance of a label said, by
    source, that label and the true one; or it is None.
    """

    members: np.ndarray
    labels: np.ndarray
    accuracy: np.ndarray
    shares: np.ndarray
    matrices: np.ndarray | None

    @staticmethod
    def first(members: np.ndarray, labels: np.ndarray, cohesion: np.ndarray) -> Model:
        """Where a fit starts: a vote in which sources of more cohesion weigh more."""
        if not len(labels):  # all claims are missing
            labels = np.zeros(1)
        size = len(labels)
        accuracy = np.interp(cohesion, (0, 1), FIRST_ACCURACIES)
        has_matrices = 1 < size <= MATRIX_LABELS and len(members) * size**2 <= MATRIX_CELLS
        matrices = _even_matrices(accuracy, size) if has_matrices else None
        return Model(members, labels, accuracy, np.full((2, size), 1 / size), matrices)

    def revised(self, counts: Counts) -> Model:
        right, claims = counts.by_source[0], counts.by_source.sum(axis=0)
        overall = (right.sum() + PRIOR_RIGHT) / (claims.sum() + PRIOR_RIGHT + PRIOR_WRONG)
        accuracy = (right + PRIOR_CLAIMS * overall) / (claims + PRIOR_CLAIMS)
        shares = (counts.by_label + 1) / (counts.by_label + 1).sum(axis=1, keepdims=True)
        matrices = None
        if self.matrices is not None:
            cells = counts.cells + PRIOR_CLAIMS * _even_matrices(accuracy, len(self.labels))
            matrices = cells / cells.sum(axis=1, keepdims=True)
            # Over the same mix of true labels for all, so that claiming only the easy ones earns less.
            accuracy = np.einsum("skk,k->s", matrices, shares[0])
        return Model(self.members, self.labels, accuracy, shares, matrices)

    def _weigh(self, block: Block, scales: Scales) -> tuple[Counts, np.ndarray]:
        keys, size = len(block.offsets) - 1, len(self.labels)
        known = np.full(keys, np.nan) if scales.known is None else scales.known
        offsets, sources, values, known = frozen(block.offsets, block.sources, block.values, known)
        given = (offsets, sources, values, known, _places(self.members), _places(self.labels))
        decided, by_label, log_shares = np.empty((2, keys)), np.zeros((2, size)), np.log(self.shares)
        if self.matrices is None:
            by_source, gains = np.zeros((2, len(self.members))), np.empty((2, size))
            chances = np.log([self.accuracy, 1 - self.accuracy])
            likelihood = weigh_by_accuracies(*given, log_shares, chances, gains, decided, by_label, by_source)
            return Counts(by_source, by_label, np.zeros(0), likelihood), decided
        cells, odds = np.zeros(self.matrices.shape), np.empty(size)
        logarithms = np.log(self.matrices)
        likelihood = weigh_by_matrices(*given, log_shares[0], logarithms, odds, decided, by_label[0], cells)
        right = np.einsum("skk->s", cells)
        return Counts(np.array([right, cells.sum(axis=(1, 2)) - right]), by_label, cells, likelihood), decided

    def count(self, block: Block, scales: Scales) -> Counts:
        return self._weigh(block, scales)[0]

    def decide(self, block: Block, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
        """Each key's likeliest label, the first of any that tie, and its probability; NaN with no claim."""
        best, probability = self._weigh(block, scales)[1]
        is_told = block.counts > 0
        if scales.known is not None:
            is_told |= ~np.isnan(scales.known)
        labels = self.labels[np.where(is_told, best, 0).astype(np.int64)]
        return np.where(is_told, labels, np.nan), np.where(is_told, probability, np.nan)


def fit(model: Model, count: Callable[[Model], Counts]) -> Model:
    """Expectation and maximisation in turn. `count` applies a model to all the keys."""
    before = np.inf
    for _ in range(MAX_ROUNDS):
        counts = count(model)
        model = model.revised(counts)
        claims = counts.by_source.sum()
        if abs(counts.log_likelihood - before) <= claims * np.interp(claims, COSTLY_CLAIMS, SETTLED):
            break
        before = counts.log_likelihood
    return model
