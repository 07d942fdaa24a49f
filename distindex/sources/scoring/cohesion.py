"""From a comparison of every pair to a score for each source in one period."""

import numpy as np

from distindex.sources.agreement.kernels import COMPARED, WILD
from distindex.sources.agreement.matrices import Comparison
from distindex.sources.settings import Settings

#: Above this many sources, iterating is quicker than factorising.
DIRECT_SOURCES = 64
MAX_ROUNDS = 2_000
#: A source's cohesion is believed in full once this many of its claims could be compared.
ENOUGH_CLAIMS = 20


def normalize(comparison: Comparison, settings: Settings) -> np.ndarray:
    """The agreement of each row's source with each column's. It overwrites ``comparison.measure``.

    Entries for pairs that share nothing have no meaning.
    """
    matrix, shared = comparison.measure, comparison.shared
    if settings.normalization != "none":
        direction, _, rule = settings.normalization.partition("-")
        if rule == "max":
            divisor = matrix.max(axis=1)
        else:
            # The sum that the source would have if it met everyone; a plain one would grow with its reach.
            met = shared.sum(axis=1, dtype=float)
            divisor = np.einsum("ij,ij->i", matrix, shared) / np.maximum(met, 1) * (np.count_nonzero(met) - 1)
        divisor = np.where(divisor > 0, divisor, 1)
        matrix /= divisor if direction == "column" else divisor[:, None]
    if settings.agreement == "euclidean":
        np.subtract(1, matrix, out=matrix)
    return np.clip(matrix, 0, 1, out=matrix)


def iterate(weights: np.ndarray, damping: float, start: np.ndarray) -> tuple[np.ndarray, int]:
    """Repeat ``c = damping + weights @ c`` until it settles; give `c` and the number of rounds.

    The rows of `weights` sum to at most ``1 - damping``, so each round shrinks the error by that factor.
    """
    current = start
    for rounds in range(1, MAX_ROUNDS):
        previous, current = current, damping + weights @ current
        if np.abs(current - previous).max() <= 1e-14 * damping:
            return current, rounds
    return current, MAX_ROUNDS


def solve(agreement: np.ndarray, shared: np.ndarray, settings: Settings, start: np.ndarray) -> np.ndarray:
    """The cohesion equation, with each other source weighted by the number of keys shared with it."""
    weights = agreement * shared
    weights *= ((1 - settings.damping) / np.maximum(shared.sum(axis=1), 1))[:, None]
    if settings.solver == "iterative" or (settings.solver == "auto" and len(start) > DIRECT_SOURCES):
        cohesion, rounds = iterate(weights, settings.damping, start)
        if rounds < MAX_ROUNDS:
            return cohesion
    np.negative(weights, out=weights)
    np.fill_diagonal(weights, 1)
    return np.linalg.solve(weights, np.full(len(start), float(settings.damping)))


def discount(cohesion: np.ndarray, tally: np.ndarray, settings: Settings) -> np.ndarray:
    """Take back what a source has not earned. It comes after the solution, so it moves no other source."""
    compared = tally[COMPARED]
    # Few claims can agree by luck: they lift a source only part of the way above the lower quartile.
    belief = np.minimum(compared / min(ENOUGH_CLAIMS, compared.max() / 2), 1) ** 2
    if belief.min() < 1:
        modest = np.quantile(cohesion[belief == 1], 0.25)
        cohesion = np.minimum(cohesion, cohesion - (1 - belief) * (cohesion - modest))
    if settings.agreement != "overlap":  # which has counted wild claims as disagreement already
        # A share w of claims at the greatest distance gives a root mean square of √w times it. They
        # forfeit the damping too, which puts pure nonsense below a source that merely agrees with nobody.
        wild = tally[WILD] / np.maximum(compared, 1)
        cohesion = cohesion - (cohesion - settings.damping) * np.sqrt(wild) - settings.damping * wild
    return cohesion


def score(comparison: Comparison, settings: Settings, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each source's cohesion and the agreement matrix, with NaN where there was nothing to compare."""
    agreement = normalize(comparison, settings)
    cohesion = solve(agreement, comparison.shared, settings, start)
    ranked = comparison.tally[COMPARED] > 0
    if settings.robust and ranked.any():
        cohesion = discount(cohesion, comparison.tally, settings)
    agreement[comparison.shared == 0] = np.nan
    np.fill_diagonal(agreement, 1)
    return np.where(ranked, cohesion, np.nan), agreement
