"""The method in plain loops, on a matrix with a row for each source and NaN for no claim."""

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


def cohesion(matrix, agreement="euclidean", normalization="column-max", damping=0.5, tolerance=None):
    """Each source's cohesion, and the agreement matrix."""
    measure, shared = pairs(matrix, agreement, tolerance)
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


def middle_half(values, weights):
    """The mean of the middle half of the weight, by cutting it into many equal slices."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(cumulative, np.linspace(0.25, 0.75, 20001))].mean()
