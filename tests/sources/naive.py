"""The method in plain loops, on a matrix with a row for each source and NaN for no claim."""

from itertools import combinations

import numpy as np


def pairs(matrix, agreement, tolerance=None):
    size = len(matrix)
    measure, shared = np.full((size, size), np.nan), np.zeros((size, size))
    for i, j in np.ndindex(size, size):
        both = ~np.isnan(matrix[i] + matrix[j])
        if i == j or not both.any():
            continue
        x, y = matrix[i, both], matrix[j, both]
        shared[i, j] = len(x)
        if agreement == "euclidean":
            measure[i, j] = np.sqrt(np.mean((x - y) ** 2))
        elif agreement == "overlap":
            measure[i, j] = np.mean(np.abs(x - y) <= tolerance)
        else:
            measure[i, j] = max(x @ y / np.sqrt((x @ x) * (y @ y)), 0) if x.any() and y.any() else 0
    return measure, shared


def medians(matrix):
    return np.array([np.median(key[~np.isnan(key)]) if np.isfinite(key).any() else 0 for key in matrix.T])


def relative_errors(errors):
    """One error for each source, by least squares on an equation for each pair and one for each source."""
    has = ~np.isnan(errors)
    counts = has.sum(axis=0)
    has &= counts > 1
    plain = np.array([own[mask].mean() if mask.any() else 0 for own, mask in zip(errors, has, strict=True)])
    unit = np.eye(len(errors))
    pulls = (has & (counts == 2)).sum(axis=1) + 1e-3 * (has.sum(axis=1) + 1)
    rows, sides = list(unit * np.sqrt(pulls)), [0] * len(errors)
    for i, j in combinations(range(len(errors)), 2):
        if keys := (both := has[i] & has[j]).sum():
            ours, theirs, excess = errors[i, both].sum(), errors[j, both].sum(), 0
            if plain[i] and plain[j] and ours + theirs:
                prior = (ours + theirs) / keys / 4 / (plain[i] + plain[j])
                excess = np.log((ours + prior * plain[i]) / (theirs + prior * plain[j]) * plain[j] / plain[i])
            rows.append(np.sqrt(keys) * (unit[i] - unit[j]))
            sides.append(np.sqrt(keys) * excess)
    return plain * np.exp(np.linalg.lstsq(np.array(rows), np.array(sides), rcond=None)[0])


def cohesion(
    matrix, agreement="euclidean", normalization="column-max", damping=0.5, tolerance=None, even=False
):
    """Each source's cohesion, and the agreement matrix."""
    measure, shared = pairs(matrix, agreement, tolerance)
    if even:
        squares = (matrix - medians(matrix)) ** 2
        errors = relative_errors(squares)
        for i, j in zip(*np.nonzero(shared), strict=True):
            measure[i, j] *= np.sqrt((errors[i] + errors[j]) / np.nanmean(squares[i] + squares[j]))
    connected = shared.any(axis=1)
    agree, system = measure.copy(), np.eye(len(matrix))
    for i, j in zip(*np.nonzero(shared), strict=True):
        own = j if normalization.startswith("column") else i
        met = shared[own] > 0
        divisor = 1
        if normalization.endswith("max"):
            divisor = measure[own, met].max()
        elif normalization.endswith("sum"):
            divisor = np.average(measure[own, met], weights=shared[own, met]) * (connected.sum() - 1)
        share = min(measure[i, j] / divisor, 1) if divisor else 0
        agree[i, j] = 1 - share if agreement == "euclidean" else share
        system[i, j] = -(1 - damping) * agree[i, j] * shared[i, j] / shared[i].sum()
    np.fill_diagonal(agree, 1)
    return np.where(connected, np.linalg.solve(system, np.full(len(matrix), damping)), np.nan), agree


def paper(matrix, normalization):
    """Equations 3 and 7 of the paper as they stand, for complete claims."""
    distance = np.linalg.norm(matrix[:, None] - matrix[None], axis=2)
    direction, rule = normalization.split("-")
    agree = 1 - distance / getattr(distance, rule)(axis=0 if direction == "column" else 1, keepdims=True)
    np.fill_diagonal(agree, 0)
    return np.linalg.solve(np.eye(len(matrix)) - 0.5 * agree / (len(matrix) - 1), np.full(len(matrix), 0.5))


def spread(values):
    values = values[~np.isnan(values)]
    distances = sorted(abs(values - np.median(values)))
    return distances[-1 - (0 if len(values) < 3 else max(1, len(values) // 5))]


def history(cohesions, weight, window, decay):
    """One source's score after each of its periods."""
    scores = []
    for value in cohesions:
        past = scores[::-1][:window]
        before = np.average(past, weights=[decay**age for age in range(len(past))]) if past else value
        scores.append(weight * before + (1 - weight) * value)
    return scores


def translated(score, before, after):
    """The score with the same place among `after` as `score` has among `before`, which has no ties."""
    level, old, new = (-np.log(1 - np.array(scores)) for scores in (score, before, after))
    surprise = np.abs(new - old - np.median(new - old))
    old, new = (sorted(levels[surprise <= 5 * np.median(surprise)]) for levels in (old, new))
    if level < old[0]:
        return 1 - np.exp(old[0] - new[0] - level)
    if level > old[-1]:
        return 1 - np.exp(old[-1] - new[-1] - level)
    return 1 - np.exp(-np.interp(level, old, new))


def changing_history(cohesions, weight, window, decay):
    """The last scores, from a row of cohesions for each period with NaN for a silent source."""
    pasts, means, seen = {}, {}, np.zeros(cohesions.shape[1])
    for now in cohesions:
        speaking = np.flatnonzero(~np.isnan(now))
        stay = [s for s in speaking if s in pasts] or speaking
        scores, usual = {}, {}
        for s in stay:
            past = pasts.get(s, [now[s]])[:window]
            scores[s] = (
                weight * np.average(past, weights=decay ** np.arange(len(past))) + (1 - weight) * now[s]
            )
            usual[s] = (means.get(s, 0) * seen[s] + now[s]) / (seen[s] + 1)
        their_scores, their_usual = list(scores.values()), list(usual.values())
        for s in {*speaking} - {*stay}:
            scores[s], usual[s] = (translated(now[s], now[stay], to) for to in (their_scores, their_usual))
        for s in {*pasts} - {*stay}:
            usual[s] = translated(means[s], [means[other] for other in stay], their_usual)
            held = translated(pasts[s][0], [pasts[other][0] for other in stay], their_scores)
            earned = translated(usual[s], their_usual, their_scores)
            scores[s] = min(held, weight * held + (1 - weight) * earned)
        pasts, means = {s: [score, *pasts.get(s, [])] for s, score in scores.items()}, usual
        seen[speaking] += 1
    return [pasts[s][0] for s in sorted(pasts)]


def calibrated(matrix, plain, known):
    """Each key's estimate, from the `plain` consensus and the `known` values, which are NaN for most keys."""
    offsets, given = (matrix - plain).T, ~np.isnan(known)
    sizes = np.nanmean(np.abs(offsets[given]), axis=1)
    sizes += np.median(sizes)
    z, y = np.nan_to_num(offsets[given]) / sizes[:, None], (known - plain)[given] / sizes
    slopes = np.linalg.solve(z.T @ z + 2.5 * len(matrix) * np.mean(y**2) * np.eye(len(matrix)), z.T @ y)
    return np.where(given, known, plain + np.nan_to_num(offsets) @ slopes)


def dawid_skene(matrix, known, first, matrices, rounds):
    """Each source's accuracy and each key's probabilities, for labels from 0 up. `first` is the cohesion."""
    size = int(np.nanmax([*matrix.ravel(), *known])) + 1
    claims = [[(s, int(said)) for s, said in enumerate(key) if said >= 0] for key in matrix.T]
    accuracy = 0.5 + 0.4 * np.nan_to_num(first)
    true = wrong = np.full(size, 1 / size)

    def even(source):
        miss = (1 - accuracy[source]) * (np.full(size, 1 / (size - 1)) if matrices else wrong)
        return np.where(np.eye(size), accuracy[source], miss[:, None])

    chances = [even(source) for source in range(len(matrix))]  # by source, label said and true label
    for done in range(rounds + 1):
        beliefs = np.array([true * np.prod([chances[s][said] for s, said in own], axis=0) for own in claims])
        beliefs /= beliefs.sum(axis=1, keepdims=True)
        beliefs[known >= 0] = np.eye(size)[known[known >= 0].astype(int)]
        if done == rounds:
            return accuracy, beliefs
        cells, true = np.zeros((len(matrix), size, size)), np.ones(size)
        for own, belief, given in zip(claims, beliefs, known >= 0, strict=True):
            if len(own) + given > 1:
                true += belief if matrices else belief * np.isin(range(size), [said for _, said in own])
                for source, said in own:
                    cells[source, said] += belief
        right, total = np.trace(cells, axis1=1, axis2=2), cells.sum(axis=(1, 2))
        accuracy = (right + 2 * (right.sum() + 9) / (total.sum() + 10)) / (total + 2)
        wrong = 1 + cells.sum(axis=(0, 2)) - cells.sum(axis=0).diagonal()
        true, wrong = true / true.sum(), wrong / wrong.sum()
        chances = [even(source) for source in range(len(matrix))]
        if matrices:
            chances = [
                (own + 2 * prior) / (own.sum(axis=0) + 2) for own, prior in zip(cells, chances, strict=True)
            ]
            accuracy = np.array([own.diagonal() @ true for own in chances])


def middle_half(values, weights):
    """The mean of the middle half of the weight, by cutting it into many equal slices."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(cumulative, np.linspace(0.25, 0.75, 20001))].mean()
