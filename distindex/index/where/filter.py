"""A checked filter: what the coordinator sends to workers, and what both evaluate.

It has no ``not``. That is worked into the tests, so each part only says which rows it keeps, and a null needs
no third truth value.
"""

from typing import Any, NamedTuple

import numpy as np

#: What a window has beside its series' columns: the point at which it starts, and that point's time.
START = "distindex:start"
START_TIME = "distindex:time"
#: Their stored names, by those that users know.
WINDOW_COLUMNS = {"start": START, "start_time": START_TIME}


class Test(NamedTuple):
    """Keeps the rows whose key in a column is in some `Intervals`, and perhaps its nulls and NaNs."""

    column: str
    below: bool
    edges: np.ndarray
    keeps_null: bool
    keeps_nan: bool

    @property
    def columns(self) -> frozenset[str]:
        return frozenset([self.column])

    def cells(self, keys: np.ndarray) -> np.ndarray:
        """How many edges each key has passed. Keys in one cell share their fate."""
        return self.edges.searchsorted(keys, "right")

    def keeps_cell(self, cells: np.ndarray) -> np.ndarray:
        return (cells % 2 == 1) != self.below


class ArrowTest(NamedTuple):
    """Keeps the rows for which an expression that only Arrow can evaluate is true."""

    expression: Any
    columns: frozenset[str]


class Junction(NamedTuple):
    """Keeps the rows that `every` part keeps, or else those that any does."""

    every: bool
    parts: tuple[Any, ...]
    columns: frozenset[str]


Part = Test | ArrowTest | Junction


def is_about_windows(part: Part) -> bool:
    """Whether windows of one series can differ in it."""
    return not part.columns.isdisjoint((START, START_TIME))


class Filter(NamedTuple):
    """`digest` names what the filter asks. It is the same in every process, and for any order of terms."""

    digest: str
    root: Part

    @property
    def key(self) -> bytes:
        """What workers remember the rows that pass under."""
        return self.digest.encode()
