"""What is known of a table while its layout is being settled."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyarrow as pa

from distindex.tables.dataset import Dataset
from distindex.tables.inferring.probe import Probe
from distindex.tables.names import PANDAS_INDEX, is_row_counter
from distindex.tables.schemas import is_list, is_number
from distindex.tables.series.layout import Kind, Order


@dataclass(frozen=True)
class Request:
    """The options of `infer_layout` that bear on the columns' roles, and what the table is read for.

    `merges` is set if repeated times will be merged. `length` is what an index expects of a query.
    `channels` is as the user gave it, until `assign_roles` settles it.
    """

    layout: str | None = None
    values: Any = None
    id: Any = None
    time: Any = None
    windowed: bool = False
    merges: bool = False
    queries: bool = False
    length: int | None = None
    channels: Any = None

    @property
    def may_set_channels(self) -> bool:
        """Whether an error can advise that option. ``channels=False`` rules it out."""
        return not self.queries and self.channels is not False


@dataclass(frozen=True)
class Roles:
    """`width` is the number of columns of an array that has a series, or a channel, in each."""

    kind: Kind
    values: list[str]
    id: list[str]
    order: Order | None = None
    width: int | None = None
    channels: tuple[str, ...] = ()


def holds_numbers(kind: pa.DataType) -> bool:
    return is_number(kind) or bool(pa.types.is_null(kind))


def holds_series(kind: pa.DataType) -> bool:
    return is_list(kind) and holds_numbers(kind.value_type)


def holds_channels(kind: pa.DataType) -> bool:
    return is_list(kind) and holds_series(kind.value_type)


@dataclass
class Survey:
    """A dataset, what the user said of it, and the columns that have been given a role so far."""

    dataset: Dataset
    request: Request
    taken: set[str] = field(default_factory=set)

    @cached_property
    def kinds(self) -> dict[str, pa.DataType]:
        return dict(zip(self.dataset.schema.names, self.dataset.schema.types, strict=True))

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.dataset)

    @property
    def free(self) -> list[str]:
        """The columns with no role yet, other than those of folders and those that count rows."""
        apart = {*self.taken, *self.dataset.partition_columns}
        return [name for name in self.kinds if name not in apart and not is_row_counter(name)]

    @property
    def levels(self) -> list[str]:
        """The levels of a pandas index that have no role yet."""
        return [name for name in self.dataset.index_columns if name not in self.taken]

    @property
    def numeric(self) -> list[str]:
        """The free columns that could hold values. An index never does."""
        levels = self.levels
        return [name for name in self.free if holds_numbers(self.kinds[name]) and name not in levels]

    def how_to(self, option: str, *names: str) -> str:
        """Say how to give columns the role of id or time. A search has no such options, only names."""
        shown = ["index" if name == PANDAS_INDEX else name for name in names]
        if self.request.queries:
            return f"rename {shown[0]!r} to {option!r}" if len(shown) == 1 else f"join {shown} as {option!r}"
        return f'set {option}="{",".join(shown)}"'
