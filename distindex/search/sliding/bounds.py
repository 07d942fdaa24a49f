"""Bounds on the squared distance to the windows of a piece."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.sliding.fourier import passes, response, twiddles
from distindex.search.sliding.margins import (
    FINISHING_ERROR,
    MEAN_ERROR,
    MOST_DOUBT,
    PRODUCT_ERROR,
    PRODUCT_ERROR_PER_PASS,
    SCATTER_ERROR,
    SQUARE_ERROR,
)
from distindex.search.sliding.panels import Panel, column_height

#: Stands in for a scatter that came out as zero or less, and leaves any correlation in doubt.
_LEAST_SCATTER = np.float32(1e-30)


class Pattern(NamedTuple):
    """A prepared query, as ``origin + shift + spread * shape`` with a shape of mean 0 and norm 1."""

    length: int
    normalize: bool
    origin: float
    shift: float
    spread: float
    energy: float  # the sum of its squares
    table: np.ndarray  # the FFT's twiddles
    factors: np.ndarray  # the FFT's response for the shape
    product_error: float  # in a piece's units, like the next
    scatter_error: float


def make_pattern(query: np.ndarray, normalize: bool) -> Pattern:
    """The last few are remembered, since every shard asks for the same."""
    return _pattern_of(np.asarray(query, np.float64).tobytes(), bool(normalize))


@lru_cache(maxsize=16)
def _pattern_of(data: bytes, normalize: bool) -> Pattern:
    query = np.frombuffer(data)
    height = column_height(len(query))
    shape = query - query[0]
    shift = float(shape.mean())
    shape -= shift
    spread = float(np.abs(shape).max())
    if spread:
        shape /= spread  # first, so that no square underflows
        norm = float(np.sqrt(np.square(shape).sum()))
        shape /= norm
        spread *= norm
    return Pattern(
        length=len(query),
        normalize=normalize,
        origin=float(query[0]),
        shift=shift,
        spread=spread,
        energy=float(np.square(query).sum()),
        table=twiddles(height),
        factors=response(shape, height),
        product_error=(PRODUCT_ERROR + PRODUCT_ERROR_PER_PASS * passes(height)) * (2 * height) ** 0.5,
        scatter_error=SCATTER_ERROR * height**2,
    )


@kernel(allocates=False, forceinline=True)
def _blur(panel: Panel, piece: np.void, pattern: Pattern) -> float:
    """Over the root of a window's scatter, this is how far its correlation can be off."""
    largest = abs(piece["origin"]) / piece["unit"] + 2 * np.sqrt(len(panel.rows))
    definition = 2 * MEAN_ERROR * largest * np.sqrt(pattern.length)
    return pattern.product_error + np.sqrt(pattern.scatter_error) + definition


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def out_of_reach(panel: Panel, piece: np.void, pattern: Pattern, reach: float) -> bool:
    """Whether every z-normalised window of the piece is sure to have a square above `reach`.

    This is `normalised_squares` solved for the correlation and squared, which needs no root or division.
    """
    slope = 2 * np.sqrt(pattern.length * pattern.energy)
    needed = ((pattern.energy + pattern.length) * (1 - SQUARE_ERROR) - reach) / slope - FINISHING_ERROR
    if not 0 < needed < 1:
        return False
    products = panel.columns[piece["column"], piece["top"] :]
    scatters = panel.scatters[piece["column"], piece["top"] :]
    margin = np.float32(_blur(panel, piece, pattern) / MOST_DOUBT)
    share = np.float32(needed * needed)
    beyond = True
    for i in range(piece["starts"]):
        product = max(products[i], np.float32(0)) + margin
        beyond &= product * product < share * scatters[i]
    return beyond


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def normalised_squares(
    panel: Panel, piece: np.void, pattern: Pattern, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Fill `lower` and `upper` for the piece's windows, z-normalised."""
    if piece["flat"]:
        for i in range(piece["starts"]):
            lower[i] = pattern.energy * (1 - SQUARE_ERROR)
            upper[i] = pattern.energy * (1 + SQUARE_ERROR)
        return
    products = panel.columns[piece["column"], piece["top"] :]
    scatters = panel.scatters[piece["column"], piece["top"] :]
    blur = np.float32(_blur(panel, piece, pattern))
    middle = pattern.energy + pattern.length
    slope = 2 * np.sqrt(pattern.length * pattern.energy)
    # Under 1 only if rounding left the query with a mean.
    cosine = np.float32(pattern.spread / np.sqrt(pattern.energy) if pattern.energy else 0.0)
    for i in range(piece["starts"]):
        inverse = np.float32(1) / np.sqrt(max(scatters[i], _LEAST_SCATTER))
        correlation = products[i] * inverse * cosine
        doubt = blur * inverse + np.float32(FINISHING_ERROR)
        known = doubt < np.float32(MOST_DOUBT)
        lower[i] = middle * (1 - SQUARE_ERROR) - slope * (correlation + doubt) if known else 0.0
        upper[i] = middle * (1 + SQUARE_ERROR) - slope * (correlation - doubt if known else np.float32(-1))


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def raw_squares(panel: Panel, piece: np.void, pattern: Pattern, lower: np.ndarray, upper: np.ndarray) -> None:
    """Fill `lower` and `upper` for the piece's windows, taken as they are."""
    products = panel.columns[piece["column"], piece["top"] :]
    scatters = panel.scatters[piece["column"], piece["top"] :]
    means = panel.means[piece["column"], piece["top"] :]
    height = len(panel.rows)
    unit = piece["unit"]
    spread = pattern.spread
    level = (piece["origin"] - pattern.origin) + (piece["shift"] - pattern.shift)
    mean_error = unit * FINISHING_ERROR * np.sqrt(height / pattern.length)
    shape_error = (
        unit * unit * (pattern.scatter_error + FINISHING_ERROR * height)
        + 2 * unit * spread * pattern.product_error
        + SQUARE_ERROR * spread * spread
    )
    for i in range(piece["starts"]):
        shapes = unit * (unit * scatters[i] - 2 * spread * products[i]) + spread * spread
        gap = abs(level + unit * means[i])
        least = max(gap - mean_error, 0.0)
        most = gap + mean_error
        lower[i] = shapes - shape_error + pattern.length * (1 - SQUARE_ERROR) * least * least
        upper[i] = shapes + shape_error + pattern.length * (1 + SQUARE_ERROR) * most * most
