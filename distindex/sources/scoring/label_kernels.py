"""One pass over a block of labels under a model of the sources.

Both kernels take a block's arrays, and `known`, each key's label or NaN. `members` and `labels` turn the
block's sources and labels into the model's. They write each key's likeliest label and its probability to
the two rows of `decided`, add what they expect to the arrays after that, and return the logarithm of the
likelihood. A lone claim would only confirm itself, so it adds nothing unless its key is known.
"""

import numpy as np

from distindex.jit import kernel

#: A later label must be this much likelier to win, so that rounding does not break ties.
CLEARLY = 1e-9


@kernel(allocates=False)
def weigh_by_matrices(
    offsets: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    members: np.ndarray,
    labels: np.ndarray,
    log_true: np.ndarray,
    log_matrices: np.ndarray,
    odds: np.ndarray,
    decided: np.ndarray,
    true: np.ndarray,
    cells: np.ndarray,
) -> float:
    """`log_matrices` and `cells` go by source, label said and true label. `odds` is room for one key."""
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
            if odds[label] > odds[best] + CLEARLY:
                best = label
        largest, total = odds[best], 0.0
        for label in range(size):
            odds[label] = 1.0 if label == best else 0.0 if is_known else np.exp(odds[label] - largest)
            total += odds[label]
        decided[0, key], decided[1, key] = best, 1 / total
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
def weigh_by_accuracies(
    offsets: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    members: np.ndarray,
    labels: np.ndarray,
    log_shares: np.ndarray,
    log_chances: np.ndarray,
    gains: np.ndarray,
    decided: np.ndarray,
    by_label: np.ndarray,
    by_source: np.ndarray,
) -> float:
    """Only the labels that are claimed for a key are visited.

    `log_shares` and `by_label` have a row for true labels and one for wrong claims. `log_chances` and
    `by_source` have a row for right claims and one for wrong ones. `gains` is room for one key: by label,
    the logarithm of its odds against all claims being wrong, and the number of its claims.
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
            if gains[0, said] > top + CLEARLY or (gains[0, said] > top - CLEARLY and said < best):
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
        decided[0, key], decided[1, key] = best, 1.0 if is_known else np.exp(top - shift) / total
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
