"""Other ways to find the truth, on a matrix of key by source with NaN for no claim.

Each gives the sources' errors, of which only the order matters, and a value for each key.
"""

import numpy as np
from scipy.stats import chi2

ROUNDS = 30


def _weighted_mean(matrix, weights, prior=0):
    return np.nansum(matrix * weights, axis=1) / (~np.isnan(matrix) @ weights + prior)


def _weighted_median(matrix, weights):
    order = np.argsort(matrix, axis=1)
    values = np.take_along_axis(matrix, order, axis=1)
    mass = np.cumsum(weights[order] * ~np.isnan(values), axis=1)
    return values[np.arange(len(values)), (mass < mass[:, -1:] / 2).sum(axis=1)]


def _deviations(matrix):
    deviations = np.nanstd(matrix, axis=1, keepdims=True)
    return np.where(deviations > 0, deviations, 1)


def median(matrix):
    """The mean distance from the median claim."""
    values = np.nanmedian(matrix, axis=1)
    return np.nanmean(np.abs(matrix - values[:, None]), axis=0), values


def crh(matrix):
    """Weighted medians, under the logarithm of each source's share of the absolute loss."""
    values, deviations = np.nanmedian(matrix, axis=1), _deviations(matrix)
    for _ in range(ROUNDS):
        losses = np.nanmean(np.abs(matrix - values[:, None]) / deviations, axis=0) + 1e-12
        values = _weighted_median(matrix, -np.log(losses / losses.sum()))
    return losses, values


def catd(matrix):
    """Weighted means, under the upper end of a 95% interval for each source's variance."""
    values, quantiles = np.nanmedian(matrix, axis=1), chi2.ppf(0.025, (~np.isnan(matrix)).sum(axis=0))
    for _ in range(ROUNDS):
        variances = np.nansum((matrix - values[:, None]) ** 2, axis=0) / quantiles + 1e-12
        values = _weighted_mean(matrix, 1 / variances)
    return variances, values


def gtm(matrix, shape=10, scale=10):
    """A Gaussian model of each key's z-scores, with an inverse gamma prior for each source's variance."""
    center, deviations = np.nanmedian(matrix, axis=1, keepdims=True), _deviations(matrix)
    scores, values = (matrix - center) / deviations, np.zeros(len(matrix))
    for _ in range(ROUNDS):
        squares = np.nansum((scores - values[:, None]) ** 2, axis=0)
        variances = (2 * scale + squares) / (2 * (shape + 1) + (~np.isnan(matrix)).sum(axis=0))
        values = _weighted_mean(scores, 1 / variances, prior=1)
    return variances, center[:, 0] + values * deviations[:, 0]


RIVALS = {"median": median, "CRH": crh, "CATD": catd, "GTM": gtm}
