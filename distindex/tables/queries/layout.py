"""The layout of a table of queries: that of the index's source wherever the table shares it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.dataset import Dataset
from distindex.tables.inferring.choices import measurements
from distindex.tables.inferring.inference import plain_layout
from distindex.tables.inferring.roles import assign_roles
from distindex.tables.inferring.selection import as_ranges, in_time_order
from distindex.tables.inferring.survey import Request, Survey, holds_numbers, holds_series
from distindex.tables.names import fold, listed, name_shape, numbered_run, positional
from distindex.tables.queries.channels import with_channels
from distindex.tables.schemas import is_instant, is_list, is_number
from distindex.tables.series.layout import Layout

_TICKS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "day": 86_400 * 10**9}


@dataclass(frozen=True)
class Searched:
    """What queries will be compared with: an index's layout and length, and its source's columns."""

    layout: Layout
    length: int
    source: pa.Schema


def query_layout(dataset: Dataset, request: Request, searched: Searched | None) -> Layout:
    """Settle how queries are read. Their length is still open.

    If the layout has several id columns, those beyond the index's own only keep series apart.
    """
    if searched is None:
        return plain_layout(dataset, assign_roles(dataset, request), ())
    like = searched.layout
    request = replace(request, windowed=like.windowed, merges=like.duplicates != "error")
    own = _Shared(dataset, searched)
    if like.channels:
        roles = replace(assign_roles(dataset, own.with_channels(request)), channels=like.channels)
        in_source_layout = roles.kind == like.kind
    else:
        in_source_layout = request.layout in (None, like.kind) and own.has_values
        roles = assign_roles(dataset, own.completed(request) if in_source_layout else own.named(request))
    layout = replace(plain_layout(dataset, roles, ()), duplicates=like.duplicates, fill=like.fill)
    # A window's query has a length of its own, unless it is one of the signals that were resampled.
    if like.points is not None and (not like.windowed or (in_source_layout and own.has_ids)):
        layout = replace(layout, points=like.points, padded=True)
    return _with_spans(layout, like)


class _Shared:
    """The columns that a table of queries has in common with the index's source."""

    def __init__(self, dataset: Dataset, searched: Searched) -> None:
        self._dataset, self._like = dataset, searched.layout
        self._kinds = dict(zip(dataset.schema.names, dataset.schema.types, strict=True))
        self._spelling = {fold(name): name for name in self._kinds}
        self._source = searched.source.names
        known = set(map(fold, self._source))
        self._foreign = [name for name in self._kinds if fold(name) not in known]

    def _present(self, names: tuple[str | None, ...]) -> list[str]:
        found = (name if name in self._kinds else self._spelling.get(fold(name)) for name in names if name)
        return list(dict.fromkeys(filter(None, found)))

    @property
    def has_ids(self) -> bool:
        return self._like.kind == "columns" or bool(self._present(self._like.id))

    @property
    def has_values(self) -> bool:
        like, values = self._like, self._present(self._like.values)
        if like.width or not values:
            return False
        if like.kind == "list":
            kind = self._kinds[values[0]]
            return holds_series(kind) and (getattr(kind, "list_size", None) != 1 or like.length == 1)
        # Unnamed columns are only positions, which mean the same only in a table of the same width.
        if set(values) <= set(positional(len(self._kinds))) and len(self._kinds) != len(self._source):
            return False
        if like.kind == "wide" and len(values) < min(2, len(like.values)):
            return False
        return all(holds_numbers(self._kinds[name]) or name in self._dataset.notes for name in values)

    def named(self, request: Request) -> Request:
        """Give a table in another layout the index's id and time, if it has those columns."""
        ids = [name for name in self._present(self._like.id) if not name.startswith("column_")]
        if request.id is None and ids and request.layout != "columns" and request.values is None:
            request = replace(request, id=ids)
        times = [name for name in self._present((self._like.time,)) if name not in ("column_0", "index")]
        is_one_column = len(self._kinds) <= len(ids) + 2 and not any(map(holds_series, self._kinds.values()))
        if times and is_one_column and request.layout is None and request.values is None:
            request = replace(request, time=times)
        return request

    def completed(self, request: Request) -> Request:
        """Fill in what the user left open with the index's own choices."""
        like, ids = self._like, self._present(self._like.id)
        if request.id is None and ids:
            request = replace(request, id=ids)
        if like.runs_down and request.time is None:
            if times := self._present((like.time, like.clock)):
                request = replace(request, time=times)
            elif not self._foreign and like.time is None:
                request = replace(request, time="")
        if request.values is not None:
            return request
        return replace(request, layout=like.kind, values=self._values(request))

    def with_channels(self, request: Request) -> Request:
        """Do the same for an index with channels, whose queries may be in any layout that has those."""
        request = with_channels(self._dataset, request, self._like, self._foreign)
        has_rows = request.layout != "long" and is_list(self._kinds[request.values[0]])
        return self.completed(replace(request, time="") if has_rows else request)

    def _values(self, request: Request) -> list[str]:
        """Return the index's columns of values, with any that the table has beyond them: none is cut off."""
        like, values = self._like, self._present(self._like.values)
        if like.kind in ("list", "long"):
            return values
        taken = {*(set(self._kinds) - set(self._foreign)), *_listed(request.id)}
        more = measurements(Survey(self._dataset, request, taken))
        if like.kind == "columns":
            return [name for name in self._kinds if name in {*values, *more}]
        if run := numbered_run(like.values):
            more = [name for name in more if name_shape(name) == name_shape(run[0])]
        elif more:
            names = list(self._kinds)
            raise InputError(
                f"the queries have the index's columns and also {listed(more)}; set values to "
                f"{as_ranges(values, names)!r} if those are no part of them"
            )
        wanted = {*values, *more}
        return in_time_order([name for name in self._kinds if name in wanted]) if more else values


def _listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _with_spans(layout: Layout, like: Layout) -> Layout:
    """Give queries that have times the index's grid and `max_gap`, in the finer of the two units."""
    own, theirs = layout.time_type, like.time_type
    if own is None or theirs is None or (like.step is None and like.max_gap is None):
        return layout
    if is_number(own) and is_number(theirs):
        kind, scale = own if pa.types.is_floating(own) else theirs, 1
    elif is_number(own) or is_number(theirs) or is_instant(own) != is_instant(theirs):
        raise InputError(
            f"the index's resample and max_gap are for times that are {theirs}, but {layout.time!r} in the "
            f"queries is {own}; convert it, or give the values alone"
        )
    else:
        kind = min(theirs, own, key=_tick)
        scale = _tick(theirs) // _tick(kind)
    return replace(
        layout,
        time_type=kind,
        step=None if like.step is None else like.step * scale,
        max_gap=None if like.max_gap is None else like.max_gap * scale,
    )


def _tick(kind: pa.DataType) -> int:
    return _TICKS[getattr(kind, "unit", "day" if pa.types.is_date32(kind) else "ms")]
