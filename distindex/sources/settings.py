"""The options that define a ranking, their checks, and the limits on its size."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from distindex.errors import InputError
from distindex.limits import whole_number

#: The driver holds a few square matrices with a row for each source: 800 MB each at this size.
MAX_SOURCES = 10_000
#: Each pair of a topic and a period is one matrix and one solution.
MAX_GROUPS = 100_000
MAX_WINDOW = 1_000
MAX_RESAMPLES = 10_000

AGREEMENTS = ("euclidean", "cosine", "overlap")
SCALES = ("auto", "key", "none")
NORMALIZATIONS = ("column-max", "column-sum", "row-max", "row-sum", "none")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_number(name: str, value: Any, low: float, high: float, *, above: bool = False) -> None:
    """Require a finite number from `low` to `high`; with `above`, `low` itself is left out."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and low <= value <= high) or (above and value == low):
        wanted = f"{'above' if above else 'at least'} {low}" + (f" and at most {high}" * (high < math.inf))
        raise InputError(f"{name} must be a number {wanted}, not {value!r}")


@dataclass(frozen=True)
class RankSettings:
    """How claims become scores; `distindex.sources.rank` describes each field."""

    agreement: str = "euclidean"
    normalization: str = "column-max"
    tolerance: float | None = None
    damping: float = 0.5
    scale: str = "auto"
    robust: bool = True
    solver: str = "auto"
    history: float = 0.5
    window: int = 1
    decay: float = 0.5
    labels: bool = False
    truth: bool = False

    def __post_init__(self) -> None:
        check_choice("agreement", self.agreement, AGREEMENTS)
        check_choice("normalization", self.normalization, NORMALIZATIONS)
        check_choice("scale", self.scale, SCALES)
        check_choice("solver", self.solver, ("auto", "direct", "iterative"))
        check_number("damping", self.damping, 0, 1, above=True)
        check_number("history", self.history, 0, 1)
        check_number("decay", self.decay, 0, 1, above=True)
        whole_number("window", self.window, 1, MAX_WINDOW)
        if self.agreement == "euclidean" and self.normalization == "none":
            raise InputError(
                "Euclidean agreement needs a normalization, because distances are unbounded; use column-max"
            )
        if self.agreement == "overlap":
            if self.tolerance is None:
                raise InputError(
                    "overlap agreement needs a tolerance: the largest difference that still agrees"
                )
            check_number("tolerance", self.tolerance, 0, math.inf)
        elif self.tolerance is not None:
            raise InputError(f"tolerance applies to overlap agreement only, not to {self.agreement}")

    @property
    def adjusts_for_coverage(self) -> bool:
        """Whether distances are corrected for the size of the keys that each pair of sources shares."""
        return self.agreement == "euclidean" and self.scale == "auto"

    def cohesion_choices(self) -> dict[str, Any]:
        """Return the choices that one period's cohesion depends on, as JSON values for a state."""
        return {
            "labels": self.labels,
            "truth": self.truth,
            "agreement": self.agreement,
            "normalization": self.normalization,
            "tolerance": None if self.tolerance is None else float(self.tolerance),
            "damping": float(self.damping),
            "scale": self.scale,
            "robust": bool(self.robust),
        }


def for_labels(agreement: str, tolerance: float | None, scale: str) -> tuple[str, float, str]:
    """Return the agreement, tolerance and scale for labels. The defaults, which are for numbers, give way."""
    check_choice("agreement", agreement, AGREEMENTS)
    check_choice("scale", scale, SCALES)
    for name, given, allowed in (
        ("agreement", agreement, ("euclidean", "overlap")),
        ("tolerance", tolerance, (None, 0)),
        ("scale", scale, ("auto", "none")),
    ):
        if given not in allowed:
            raise InputError(f"labels agree only when they are equal, so {name}={given!r} does not apply")
    return "overlap", 0.0, "none"
