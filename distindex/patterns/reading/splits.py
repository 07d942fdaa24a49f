"""Splits as users declare them, and jumps that look like undeclared ones."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from distindex.errors import InputError, LimitError
from distindex.jit import kernel
from distindex.patterns.settings import amount
from distindex.times.calendars import Clock
from distindex.times.parsing import parse_time

MAX_RATIO = 1e6
JUMP = 1.4  # a little under the smallest common split, three for two
_LOOKBACK = 20


class Split(NamedTuple):
    """From the first bar at or after `time`, each old share is `ratio` new ones."""

    symbol: str | None
    time: int | float | date
    ratio: float


class Jump(NamedTuple):
    """A change between neighbouring bars that looks like a split."""

    tick: int
    before: float
    after: float

    def message(self, clock: Clock, symbol: Any = None) -> str:
        """The warning for the user."""
        return (
            f"{'the price' if symbol is None else symbol} jumps from {self.before:.6g} to {self.after:.6g} "
            f"at {clock.value(self.tick)}; if that is a split or merge, declare it, and if one is "
            "declared there, check its time and ratio"
        )


def split_ratio(ratio: Any) -> float:
    """A checked number of new shares for each old one."""
    checked = amount("a split's ratio", ratio)
    if not 1 / MAX_RATIO <= checked <= MAX_RATIO:
        raise LimitError(f"a split's ratio must be from {1 / MAX_RATIO:g} to {MAX_RATIO:g}, not {ratio}")
    return checked


def declared(splits: Any) -> list[Split]:
    """Splits from ``{time: ratio}``, ``{symbol: {time: ratio}}`` or a list of ``([symbol,] time, ratio)``."""
    rows = [] if splits is None else splits
    if isinstance(splits, Mapping):
        rows = []
        for key, value in splits.items():
            rows += [(key, *item) for item in value.items()] if isinstance(value, Mapping) else [(key, value)]
    if not isinstance(rows, list | tuple) or not all(
        isinstance(row, list | tuple) and len(row) in (2, 3) for row in rows
    ):
        raise InputError("splits must be {time: ratio}, {symbol: {time: ratio}} or a list of such tuples")
    return [
        Split(
            None if len(row) == 2 or row[0] is None else str(row[0]),
            parse_time(row[-2]),
            split_ratio(row[-1]),
        )
        for row in rows
    ]


def schedule(splits: list[Split], clock: Clock) -> list[tuple[int, float]]:
    """One symbol's splits as ticks and ratios, in order of time."""
    try:
        due = sorted((clock.tick(split.time, local=True), split.ratio) for split in splits)
    except InputError as error:
        raise InputError(f"the time of a split does not fit the prices': {error}") from None
    if len({tick for tick, _ in due}) < len(due):
        raise InputError("two splits are declared at the same time; declare one, with their product")
    return due


@kernel
def jumps(earlier: np.ndarray, closes: np.ndarray) -> list[tuple[int, float]]:
    """The position in `closes` of each jump, with the price before it.

    A jump must also dwarf the range of the bars before, or every price near zero would be one.
    """
    found = []
    for i in range(0 if len(earlier) else 1, len(closes)):
        before, after = closes[i - 1] if i else earlier[-1], closes[i]
        if min(before, after) > 0 and max(before, after) >= JUMP * min(before, after):
            recent = np.concatenate((earlier, closes[max(0, i - _LOOKBACK) : i]))[-_LOOKBACK:]
            if abs(after - before) > recent.max() - recent.min() and recent.min() > 0:
                found.append((i, before))
    return found
