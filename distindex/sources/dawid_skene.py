"""Truth discovery for labels: the model of Dawid and Skene (1979), fitted by expectation-maximisation.

With few labels, a source has a confusion matrix: the chance of each label that it says, for each true label.
With many, most cells of that would never be seen. It then has a single accuracy (the one-coin model), and all
sources favour the same wrong labels.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from distindex.engine import Engine
from distindex.engine.shuffle import batched
from distindex.jit import kernel
from distindex.sources.blocks import ClaimBlock, KeyScales, places_of, read_only
from distindex.sources.claims import BlockRef, ClaimGroup, Claims, load_blocks

#: Whole matrices are fitted up to this many labels, and this many cells of all sources together.
MATRIX_LABELS, MATRIX_CELLS = 100, 2_000_000
#: Each row of a matrix starts with this many claims at its source's accuracy, and each source with this
#: many at the accuracy of all.
PRIOR_CLAIMS = 2
#: That accuracy starts from claims that are mostly right. Otherwise a handful would be explained as guesses.
PRIOR_RIGHT, PRIOR_WRONG = 9, 1
#: The initial accuracy of a source with a cohesion of 0, and of 1.
INITIAL_ACCURACIES = (0.5, 0.9)
#: The fit ends when the mean logarithm of a claim's likelihood changes by less than this. The last rounds
#: change little, so the figure rises between two counts of claims, as rounds become costly.
TOLERANCES, COSTLY_CLAIMS = (1e-5, 1e-4), (100_000, 1_000_000)
MAX_ROUNDS = 100
#: One task fits whole models, one or several, to at most this many claims.
TASK_CLAIMS = 250_000
#: A later label must be this much likelier to win, so that rounding does not break ties.
TIE_MARGIN = 1e-9


class ExpectedCounts(NamedTuple):
    """The result of an E-step on some keys. Those of several blocks add up.

    `by_source` has a row of right claims and one of wrong claims. `by_label` has a row of the keys for which
    a label is true, and one of its wrong claims. `cells` are laid out like `DawidSkene.matrices`.
    """

    by_source: np.ndarray
    by_label: np.ndarray
    cells: np.ndarray
    log_likelihood: float


@dataclass(frozen=True)
class DawidSkene:
    """A model of the sources `members` and the `labels` that they use, both ascending.

    `accuracy` is each source's share of right labels. `shares` has two rows: each label's share of the true
    labels, and of the wrong claims. `matrices` has the confusion matrices, indexed by source, label said and
    true label; it is None in the one-coin model.
    """

    members: np.ndarray
    labels: np.ndarray
    accuracy: np.ndarray
    shares: np.ndarray
    matrices: np.ndarray | None

    def maximize(self, counts: ExpectedCounts) -> DawidSkene:
        """The M-step: return the model that best explains `counts`, smoothed by the priors."""
        right, claims = counts.by_source[0], counts.by_source.sum(axis=0)
        overall = (right.sum() + PRIOR_RIGHT) / (claims.sum() + PRIOR_RIGHT + PRIOR_WRONG)
        accuracy = (right + PRIOR_CLAIMS * overall) / (claims + PRIOR_CLAIMS)
        shares = (counts.by_label + 1) / (counts.by_label + 1).sum(axis=1, keepdims=True)
        matrices = None
        if self.matrices is not None:
            cells = counts.cells + PRIOR_CLAIMS * _symmetric_matrices(accuracy, len(self.labels))
            matrices = cells / cells.sum(axis=1, keepdims=True)
            # Over the same mix of true labels for all, so that claiming only the easy ones earns less.
            accuracy = np.einsum("skk,k->s", matrices, shares[0])
        return DawidSkene(self.members, self.labels, accuracy, shares, matrices)

    def expect(self, block: ClaimBlock, scales: KeyScales) -> tuple[ExpectedCounts, np.ndarray]:
        """The E-step: return the counts that this model expects of a block, and the rows for `predict`."""
        keys, size = len(block.offsets) - 1, len(self.labels)
        known = np.full(keys, np.nan) if scales.known is None else scales.known
        offsets, sources, values, known = read_only(block.offsets, block.sources, block.values, known)
        given = (offsets, sources, values, known, places_of(self.members), places_of(self.labels))
        predicted, by_label, log_shares = np.empty((2, keys)), np.zeros((2, size)), np.log(self.shares)
        if self.matrices is None:
            by_source, gains = np.zeros((2, len(self.members))), np.empty((2, size))
            chances = np.log([self.accuracy, 1 - self.accuracy])
            likelihood = _e_step_one_coin(*given, log_shares, chances, gains, predicted, by_label, by_source)
            return ExpectedCounts(by_source, by_label, np.zeros(0), likelihood), predicted
        cells, odds = np.zeros(self.matrices.shape), np.empty(size)
        logarithms = np.log(self.matrices)
        likelihood = _e_step_matrices(*given, log_shares[0], logarithms, odds, predicted, by_label[0], cells)
        right = np.einsum("skk->s", cells)
        by_source = np.array([right, cells.sum(axis=(1, 2)) - right])
        return ExpectedCounts(by_source, by_label, cells, likelihood), predicted

    def predict(self, block: ClaimBlock, scales: KeyScales) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each key's likeliest label and its probability, or NaN, and the key's number of claims.

        Of labels that tie, the first is given.
        """
        best, probability = self.expect(block, scales)[1]
        has_label = block.counts > 0
        if scales.known is not None:
            has_label |= ~np.isnan(scales.known)
        labels = self.labels[np.where(has_label, best, 0).astype(np.int64)]
        return np.where(has_label, labels, np.nan), np.where(has_label, probability, np.nan), block.counts


def _symmetric_matrices(accuracy: np.ndarray, labels: int) -> np.ndarray:
    """Return the confusion matrices of sources whose errors favour no label."""
    right = accuracy[:, None, None]
    return np.where(np.eye(labels, dtype=bool), right, (1 - right) / (labels - 1))


def fit_models(
    claims: Claims, sets: list[list[ClaimGroup]], cohesions: Iterable[np.ndarray], engine: Engine
) -> Iterator[DawidSkene]:
    """Yield a model for each set of groups, given the `cohesions` by overlap of all the groups in turn.

    A small one is fitted within a task. For a large one the driver runs the rounds, and tasks each E-step.
    """
    remaining = iter(cohesions)
    for is_small, run in groupby(sets, _is_small):
        starts = ((_initial_model(groups, list(islice(remaining, len(groups)))), groups) for groups in run)
        if is_small:
            jobs = ((model, list(claims.blocks(groups))) for model, groups in starts)
            for models in engine.map(_fit_in_task, zip(batched(jobs, _cost, TASK_CLAIMS))):
                yield from models
        else:
            for model, groups in starts:
                yield _fit(model, partial(_expect_on_engine, engine, claims, groups))


def _is_small(groups: list[ClaimGroup]) -> bool:
    return sum(block.claims for group in groups for block in group.blocks) <= TASK_CLAIMS


def _initial_model(groups: list[ClaimGroup], cohesions: list[np.ndarray]) -> DawidSkene:
    """Return the model that a fit starts from: a vote in which sources of more mean cohesion weigh more."""
    members, places = np.unique(np.concatenate([group.members for group in groups]), return_inverse=True)
    labels = np.unique(np.concatenate([np.asarray(group.labels) for group in groups]))
    if not len(labels):  # all claims are missing
        labels = np.zeros(1)
    size, cohesion = len(labels), np.concatenate(cohesions)
    periods = np.bincount(places, ~np.isnan(cohesion))
    mean = np.bincount(places, np.nan_to_num(cohesion)) / np.maximum(periods, 1)
    accuracy = np.interp(mean, (0, 1), INITIAL_ACCURACIES)
    has_matrices = 1 < size <= MATRIX_LABELS and len(members) * size**2 <= MATRIX_CELLS
    matrices = _symmetric_matrices(accuracy, size) if has_matrices else None
    return DawidSkene(members, labels, accuracy, np.full((2, size), 1 / size), matrices)


def _fit(model: DawidSkene, expect: Callable[[DawidSkene], ExpectedCounts]) -> DawidSkene:
    """Run expectation-maximisation from `model` until it converges. `expect` is the E-step over all keys."""
    before = np.inf
    for _ in range(MAX_ROUNDS):
        counts = expect(model)
        model = model.maximize(counts)
        claims = counts.by_source.sum()
        if abs(counts.log_likelihood - before) <= claims * np.interp(claims, COSTLY_CLAIMS, TOLERANCES):
            break
        before = counts.log_likelihood
    return model


def _cost(job: tuple[DawidSkene, list[BlockRef]]) -> int:
    model, blocks = job
    cells = 0 if model.matrices is None else model.matrices.size
    return sum(block.claims for block in blocks) + cells + TASK_CLAIMS // 100


def _fit_in_task(jobs: list[tuple[DawidSkene, list[BlockRef]]]) -> list[DawidSkene]:
    blocks = load_blocks(ref for _, refs in jobs for ref in refs)
    return [_fit(model, partial(_expect_blocks, list(islice(blocks, len(refs))))) for model, refs in jobs]


def _expect_on_engine(
    engine: Engine, claims: Claims, groups: list[ClaimGroup], model: DawidSkene
) -> ExpectedCounts:
    return _sum_counts(engine.map(_expect_pack, ((refs, model) for refs in claims.blocks_by_pack(groups))))


def _expect_pack(refs: list[BlockRef], model: DawidSkene) -> ExpectedCounts:
    return _expect_blocks(load_blocks(refs), model)


def _expect_blocks(blocks: Iterable[tuple[ClaimBlock, KeyScales]], model: DawidSkene) -> ExpectedCounts:
    return _sum_counts(model.expect(*block)[0] for block in blocks)


def _sum_counts(parts: Iterable[ExpectedCounts]) -> ExpectedCounts:
    return reduce(lambda ours, theirs: ExpectedCounts._make(map(operator.add, ours, theirs)), parts)


@kernel(allocates=False)
def _e_step_matrices(
    offsets: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    members: np.ndarray,
    labels: np.ndarray,
    log_true: np.ndarray,
    log_matrices: np.ndarray,
    odds: np.ndarray,
    predicted: np.ndarray,
    true: np.ndarray,
    cells: np.ndarray,
) -> float:
    """The E-step on a block, with confusion matrices. Return the logarithm of the likelihood.

    `known` has each key's true label or NaN. `members` and `labels` turn the block's sources and labels into
    the model's. Each key's likeliest label and its probability are written to the two rows of `predicted`,
    and the expected counts are added to the arrays after that. A lone claim would only confirm itself, so it
    adds nothing unless its key is known.

    `log_matrices` and `cells` go by source, label said and true label. `odds` is scratch space for one key.
    """
    size, likelihood = len(odds), 0.0
    for key in range(len(known)):
        start, stop = offsets[key], offsets[key + 1]
        for label in range(size):
            odds[label] = log_true[label]
        for claim in range(start, stop):
            source, said = members[sources[claim]], labels[int(values[claim])]
            for label in range(size):
                odds[label] += log_matrices[source, said, label]
        is_known = not np.isnan(known[key])
        best = labels[int(known[key])] if is_known else 0
        for label in range(0 if is_known else size):
            if odds[label] > odds[best] + TIE_MARGIN:
                best = label
        largest, total = odds[best], 0.0
        for label in range(size):
            odds[label] = 1.0 if label == best else 0.0 if is_known else np.exp(odds[label] - largest)
            total += odds[label]
        predicted[0, key], predicted[1, key] = best, 1 / total
        if stop - start + is_known < 2:
            continue
        likelihood += largest + np.log(total)
        for label in range(size):
            odds[label] /= total
            true[label] += odds[label]
        for claim in range(start, stop):
            source, said = members[sources[claim]], labels[int(values[claim])]
            for label in range(size):
                cells[source, said, label] += odds[label]
    return likelihood


@kernel(allocates=False)
def _e_step_one_coin(
    offsets: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    members: np.ndarray,
    labels: np.ndarray,
    log_shares: np.ndarray,
    log_chances: np.ndarray,
    gains: np.ndarray,
    predicted: np.ndarray,
    by_label: np.ndarray,
    by_source: np.ndarray,
) -> float:
    """Like `_e_step_matrices`, with one accuracy for each source. It visits only claimed labels.

    `log_shares` and `by_label` have a row for true labels and one for wrong claims. `log_chances` and
    `by_source` have a row for right claims and one for wrong ones. `gains` is scratch space for one key: by
    label, the logarithm of its odds against all claims being wrong, and the number of its claims.
    """
    likelihood = 0.0
    for key in range(len(known)):
        start, stop = offsets[key], offsets[key + 1]
        for claim in range(start, stop):
            said = labels[int(values[claim])]
            gains[0, said], gains[1, said] = log_shares[0, said], 0
        all_wrong = 0.0
        for claim in range(start, stop):
            source, said = members[sources[claim]], labels[int(values[claim])]
            if_wrong = log_chances[1, source] + log_shares[1, said]
            all_wrong += if_wrong
            gains[0, said] += log_chances[0, source] - if_wrong
            gains[1, said] += 1
        best, top = len(log_shares[0]), -np.inf
        for claim in range(start, stop):
            said = labels[int(values[claim])]
            if gains[0, said] > top + TIE_MARGIN or (gains[0, said] > top - TIE_MARGIN and said < best):
                best, top = said, gains[0, said]
        shift, total, unclaimed = max(top, 0.0), 0.0, 1.0
        for claim in range(start, stop):
            said = labels[int(values[claim])]
            total += np.exp(gains[0, said] - shift) / gains[1, said]
            unclaimed -= np.exp(log_shares[0, said]) / gains[1, said]
        total += max(unclaimed, 0.0) * np.exp(-shift)
        is_known = not np.isnan(known[key])
        if is_known:
            best = labels[int(known[key])]
        predicted[0, key], predicted[1, key] = best, 1.0 if is_known else np.exp(top - shift) / total
        if stop - start + is_known < 2:
            continue
        likelihood += all_wrong + shift + np.log(total)
        for claim in range(start, stop):
            source, said = members[sources[claim]], labels[int(values[claim])]
            right = 1.0 * (said == best) if is_known else np.exp(gains[0, said] - shift) / total
            by_source[0, source] += right
            by_source[1, source] += 1 - right
            by_label[0, said] += right / gains[1, said]
            by_label[1, said] += 1 - right
    return likelihood
