"""The unit in which each key's claims are compared, and how far out a claim is wild."""

from typing import NamedTuple

import numpy as np

from distindex.sources.settings import Settings

#: In spreads. For Gaussian noise a spread is 1.3 standard deviations, so chance never gets this far.
WILD = 12.0
#: The ratio of the 90th to the 10th percentile of the spreads. One quantity in one unit stays below
#: the first figure; above the second the keys are taken to be in different units.
MIXED_UNITS = (30.0, 100.0)
#: The same for a single key's spread over the 90th percentile.
ODD_KEY = (3.0, 10.0)


class Scales(NamedTuple):
    """For each key: a claim counts as ``clip(value - center, ±reach) / unit``, or is wild beyond `limit`.

    Where some values are `known`, that has NaN for the other keys.
    """

    center: np.ndarray
    unit: np.ndarray
    reach: np.ndarray
    limit: np.ndarray
    known: np.ndarray | None = None

    @staticmethod
    def neutral(keys: int) -> "Scales":
        """Scales that change no claim."""
        return Scales(np.zeros(keys), np.ones(keys), np.full(keys, np.inf), np.full(keys, np.inf))

    def take(self, keys: np.ndarray | slice) -> "Scales":
        known = None if self.known is None else self.known[keys]
        return Scales(self.center[keys], self.unit[keys], self.reach[keys], self.limit[keys], known)


def _ramp(ratio: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """From 0 to 1 between the ends, so that a little noise cannot flip the treatment of a key."""
    return np.asarray(np.clip(np.log(ratio / ends[0]) / np.log(ends[1] / ends[0]), 0, 1))


def _stand_in(center: np.ndarray) -> float:
    """A typical spread for claims that nearly all tie: how the keys differ from each other."""
    for sizes in (np.abs(center - np.median(center)), np.abs(center)):
        if sizes.any():
            return float(np.median(sizes[sizes > 0]))
    return 1.0


@np.errstate(over="ignore", divide="ignore")
def choose(described: np.ndarray, settings: Settings) -> Scales:
    """The scales of one period's keys, from `blocks.describe`.

    A key's own spread is a noisy unit, and dividing by it hides that an error of 50 is worse than
    an error of 1. So keys share one unit unless their spreads say that they cannot.
    """
    center, spread, count = described
    if settings.labels:
        return Scales.neutral(len(center))
    # A spread that is only the rounding of averaged repeats is a tie.
    spread = np.where(spread > 4 * np.finfo(float).eps * np.abs(center), spread, 0)
    seen = np.sort(spread[spread > 0])
    if not len(seen):
        seen = np.array([_stand_in(center)])
    tenth = -(-(len(seen) - 1) // 10) if len(seen) > 2 else 0
    low, typical, high = seen[tenth], seen[(len(seen) - 1) // 2], seen[-1 - tenth]
    own = np.where(spread > 0, spread, typical)

    if settings.scale == "auto":
        share = np.maximum(_ramp(high / low, MIXED_UNITS), _ramp(own / high, ODD_KEY))
    else:
        share = np.full(len(own), float(settings.scale == "key"))
    unit = typical ** (1 - share) * own**share
    if not settings.robust:
        return Scales(center, unit, np.full(len(own), np.inf), np.full(len(own), np.inf))

    # A few claims can lie close together by chance, and make an ordinary one look far away.
    doubt = 1 / np.maximum(count - 2, 1)
    limit = WILD * np.maximum(spread * 30**doubt, np.minimum(typical, 100 * unit) * 3**doubt)
    return Scales(center, unit, WILD * np.maximum(spread, unit), limit)
