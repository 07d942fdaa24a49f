"""Placing a shard's series where float32 and int8 see their differences: a centre, a unit, and levels.

Rounding is in proportion to a series' distance from the centre. Normalised series are all near it. Others may
hold a spike, or sit at levels far apart, and neither must blur the rest.
"""

from dataclasses import dataclass

import numpy as np

from distindex.search.margins import CENTRE_ERROR

#: A series this many times farther from the middle than a typical one has no say in the basis.
_OUTLYING = 64
#: Levels are kept apart from the codes if more than `_FEW` series are this many typical shapes from the
#: middle level. So few cost less to read than the levels do to keep.
_FAR_LEVEL = 8
_FEW = 32
#: In the unit that holds all of a shard, a typical series must be at least this large to be seen well.
_VISIBLE = 2.0**-32
#: A larger unit would overflow what it multiplies.
_LARGEST_EXPONENT = 400


@dataclass(frozen=True)
class Frame:
    sample: np.ndarray  # prepared series to fit a basis to
    unit: float
    levelled: bool = False  # the codes describe each series less its mean
    clamped: bool = False  # some series may be too large for the unit, and are then drawn in


def unit_for(norm: float) -> float:
    """The power of two that brings `norm` just under 1."""
    return float(np.ldexp(1.0, min(_LARGEST_EXPONENT, -int(np.frexp(norm)[1]))))


def normalised_frame(sample: np.ndarray) -> Frame:
    """No value of a normalised series is beyond the root of its length."""
    return Frame(sample, unit_for(2.0 * sample.shape[1]))


def _distances_from_middle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(rows - np.median(rows, axis=0), axis=1))


def _typical(distances: np.ndarray) -> float:
    """The median of those that are not 0; 0 if all are."""
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def _shapes(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows - rows.mean(axis=1, keepdims=True))


def sketch_origin(sample: np.ndarray) -> tuple[float, float]:
    """A level and a unit by which float32 sees the typical series of a sample that is not normalised."""
    return float(np.median(sample.mean(axis=1))), unit_for(_typical(_distances_from_middle(sample)))


def _has_far_levels(sample: np.ndarray, levels: np.ndarray, deviations: np.ndarray) -> bool:
    typical_deviation = _typical(_distances_from_middle(_shapes(sample))) / np.sqrt(sample.shape[1])
    offsets = np.abs(levels - np.median(levels))
    # A spike moves its series' mean too, but by less than the deviation that it causes.
    far = (offsets > _FAR_LEVEL * typical_deviation) & (offsets > deviations)
    return int(far.sum()) > _FEW


def raw_frame(
    sample: np.ndarray, extremes: tuple[float, float], levels: np.ndarray, deviations: np.ndarray
) -> Frame:
    """For series as they are, given the rough mean and deviation of every one."""
    levelled = _has_far_levels(sample, levels, deviations)
    if levelled:
        sample = _shapes(sample)
    distances = _distances_from_middle(sample)
    typical = _typical(distances)
    usual = sample[distances <= _OUTLYING * typical]

    least, greatest = extremes
    # Even equal series lie off their centre, by the rounding of their mean.
    extent = max(greatest - least, CENTRE_ERROR * max(-least, greatest))
    holding_all = unit_for(extent * np.sqrt(sample.shape[1]))
    if typical == 0 or typical * holding_all >= _VISIBLE:
        return Frame(usual, holding_all, levelled)
    seen = max(typical, CENTRE_ERROR * float(np.abs(usual).max()))
    return Frame(usual, unit_for(seen), levelled, clamped=True)
