"""The options by which a call says what "alike" means, and the `Measure` that they make."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.limits import MAX_WEIGHT, non_negative, normalization, one_of
from distindex.search.measure import DTW, Euclidean, Measure
from distindex.tables.names import among, listed

#: The name of one channel, a list of names, or the weight of each name.
Channels = str | Sequence[str] | Mapping[str, float]
_PLAIN = {normalize: Euclidean(normalize) for normalize in (True, "mean", False)}


class Alike(NamedTuple):
    """The options of `Index.knn` that have these names. A `warp` that was a span is in points by now."""

    warp: Any = None
    normalize: Any = None
    scale: Any = None
    shift: Any = None
    channels: Any = None
    missing: Any = None

    @property
    def ignores_missing(self) -> bool:
        return self.missing is not None and one_of("missing", self.missing, ("error", "ignore")) == "ignore"

    def weights(self, settings: IndexSettings) -> dict[str, float]:
        """Return the compared channels, by their stored names and in the queries' order, with weights."""
        given, own = self.channels, settings.layout.channels
        if given is None:
            return dict.fromkeys(own, 1.0)
        if not own:
            raise InputError(f"channels is {given!r:.60}, but this index has no channels")
        if not isinstance(given, Iterable) or isinstance(given, bytes | set | frozenset):
            raise InputError(
                f"channels must be a list of names, or a weight for each name, not {given!r:.60}"
            )
        weights: dict[str, float] = {}
        is_weighted = hasattr(given, "keys")
        for name in [given] if isinstance(given, str) else given.keys() if is_weighted else given:  # type: ignore[attr-defined]
            if not (found := [name] if name in own else among(own, [str(name)])):
                raise InputError(f"there is no channel {name!r:.80}; the channels are {listed(own)}")
            if found[0] in weights:
                raise InputError(f"channels names {found[0]!r} twice")
            weight = given[name] if is_weighted else 1.0  # type: ignore[index]
            weights[found[0]] = non_negative(f"the weight of the channel {found[0]!r}", weight, MAX_WEIGHT)
        if not any(weights.values()):
            raise InputError(f"channels must name a channel with a weight above 0, not {given!r:.60}")
        return weights

    def measure(self, settings: IndexSettings, length: int) -> Measure:
        """Check the options, and return the measure for queries of this length."""
        normalize = settings.normalize if self.normalize is None else normalization(self.normalize)
        options: dict[str, Any] = {}
        if self.channels is not None:
            own, weights = settings.layout.channels, self.weights(settings)
            options["channels"] = None if tuple(weights) == own else tuple(map(own.index, weights))
            options["weights"] = None if set(weights.values()) == {1.0} else tuple(weights.values())
        if self.scale is not None:
            options["scale"] = _checked_scale(self.scale)
        if self.shift is not None:
            options["shift"] = non_negative("shift", self.shift)
        radius = checked_radius(self.warp, length)
        if self.ignores_missing:
            if radius:
                raise InputError("missing='ignore' does not go with warp; fill the query, or leave out warp")
            options["missing"] = True
        if radius:
            return DTW(normalize, radius, **options)
        return Euclidean(normalize, **options) if options else _PLAIN[normalize]


def _checked_scale(scale: Any) -> tuple[float, float]:
    ends = list(scale) if isinstance(scale, Iterable) and not isinstance(scale, str | bytes) else []
    if len(ends) != 2:
        raise InputError(f"scale must be a pair (low, high), such as (0.5, 2), not {scale!r:.40}")
    low, high = non_negative("the low end of scale", ends[0]), non_negative("the high end of scale", ends[1])
    if low > high or low == math.inf:
        raise InputError(
            f"scale={scale!r:.40} is empty: no multiple is at least {low:g} and at most {high:g}"
        )
    return low, high


def checked_radius(warp: Any, length: int) -> int:
    """Return the radius of the band in points. A float is a share of the length, and is rounded up."""
    if warp is None:
        return 0
    is_number = isinstance(warp, Real) and not isinstance(warp, bool)
    if is_number and isinstance(warp, Integral) and int(warp) >= 0:
        return min(int(warp), length - 1)
    if is_number and not isinstance(warp, Integral) and 0 <= warp <= 1:
        # By its digits, and less a little: in binary, 0.07 of 100 is just over 7.
        share = float(str(warp)) if isinstance(warp, np.floating) else float(warp)
        return min(math.ceil(share * length * (1 - 1e-12)), length - 1)
    raise InputError(
        "warp must be a whole number of points, or a float from 0 to 1 for a share of the length "
        f"(1.0 for no band), or a span such as '1h', not {warp!r:.40}"
    )
