"""From a comparison of every pair to a score for each source in one period."""

from functools import partial

import numpy as np

from distindex.sources.agreement.coverage import even_out
from distindex.sources.agreement.kernels import COMPARED, WILD
from distindex.sources.agreement.matrices import Comparison
from distindex.sources.settings import Settings

#: Above this many sources, iterating is quicker than factorising.
DIRECT_SOURCES = 64
#: Up to this many, BLAS's threads gain little on a product with a vector, and stall on a busy machine.
ONE_THREAD_SOURCES = 1_500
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
    times = partial(np.einsum, "ij,j->i") if len(start) <= ONE_THREAD_SOURCES else np.matmul
    current = start
    for rounds in range(1, MAX_ROUNDS):
        previous, current = current, damping + times(weights, current)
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


def doubt_few_claims(cohesion: np.ndarray, tally: np.ndarray) -> np.ndarray:
    """Few claims can agree by luck: they lift a source only part of the way above the lower quartile."""
    compared = tally[COMPARED]
    belief = np.minimum(compared / min(ENOUGH_CLAIMS, compared.max() / 2), 1) ** 2
    if belief.min() == 1:
        return cohesion
    modest = np.quantile(cohesion[belief == 1], 0.25)
    return np.asarray(np.minimum(cohesion, cohesion - (1 - belief) * (cohesion - modest)))


def _charge_wild_claims(cohesion: np.ndarray, tally: np.ndarray, damping: float) -> np.ndarray:
    """A share w of claims at the greatest distance gives a root mean square of √w times it.

    They forfeit the damping too, which puts pure nonsense below a source that merely agrees with nobody.
    """
    wild = tally[WILD] / np.maximum(tally[COMPARED], 1)
    return np.asarray(cohesion - (cohesion - damping) * np.sqrt(wild) - damping * wild)


def score(comparison: Comparison, settings: Settings, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each source's cohesion and the agreement matrix, with NaN where there was nothing to compare."""
    if comparison.strays is not None:
        even_out(comparison)
        comparison.strays = None  # its memory is needed for the solution
    agreement = normalize(comparison, settings)
    cohesion = solve(agreement, comparison.shared, settings, start)
    ranked = comparison.tally[COMPARED] > 0
    if settings.robust and ranked.any():
        # These come after the solution, so they move no other source.
        cohesion = doubt_few_claims(cohesion, comparison.tally)
        if settings.agreement != "overlap":  # which has counted wild claims as disagreement already
            cohesion = _charge_wild_claims(cohesion, comparison.tally, settings.damping)
    agreement[comparison.shared == 0] = np.nan
    np.fill_diagonal(agreement, 1)
    return np.where(ranked, cohesion, np.nan), agreement
