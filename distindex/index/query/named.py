"""The signal that a call names by its id, or a span of it: find it, read it, and describe places in it."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import with_users_columns
from distindex.errors import AmbiguousIdError, InputError
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import (
    StoredQuery,
    as_match,
    describe,
    find_rows,
    stored_query,
    stored_series,
)
from distindex.index.query.stretches import Points, addresses_of, locate, read_stretches
from distindex.index.where.columns import stored_schema
from distindex.index.where.filter import END_TIME
from distindex.search.candidates import MATCH


class NamedSpan(NamedTuple):
    """Positions as `stretches` numbers them: of the span, and of the whole signal that it is in."""

    start: int
    stop: int
    begin: int
    end: int
    match: np.ndarray  # one MATCH record, of its first point

    def read(self, coordinator: Coordinator, margin: int = 0) -> tuple[Points, slice]:
        """Return its points with up to `margin` more on each side, and its own place among them."""
        first, stop = max(self.begin, self.start - margin), min(self.end, self.stop + margin)
        points = read_stretches(coordinator, np.array([first]), np.array([stop]))
        return points, slice(self.start - first, self.stop - first)

    def describe(self, coordinator: Coordinator, points: np.ndarray) -> pa.Table:
        """Return the `stored_rows` of the windows that start so many points into the span."""
        return stored_rows(coordinator, *addresses_of(coordinator, self.start + points))


def named_span(
    coordinator: Coordinator, name: Any, id_where: Any, start: Any = None, length: Any = None
) -> NamedSpan:
    """Locate what `Index.get` returns for one id in an index of windows."""
    if np.iterable(name) and not isinstance(name, str | bytes):
        raise InputError(f"this takes one id, not {name!r:.60}")
    if start is None:
        stored = _whole_signal(coordinator, name, id_where, length)
    else:
        stored = stored_query(coordinator, name, id_where, start, length, may_have_holes=True)
    match = as_match(coordinator, stored)
    first, begin, end = (int(column[0]) for column in locate(coordinator, match))
    return NamedSpan(first, first + stored.values.shape[-1], begin, end, match)


def _whole_signal(coordinator: Coordinator, name: Any, id_where: Any, length: Any) -> StoredQuery:
    try:
        values = stored_series(coordinator, name, id_where, None, length)
    except AmbiguousIdError as error:
        advice = error.args[0].replace("with where=", "with id_where=").replace("or --where", "or --id-where")
        raise AmbiguousIdError(advice) from None
    if not values.size:
        raise InputError(f"the signal {name!r:.80} has no points")
    where = coordinator.snapshot.scope(id_where).where
    (fits,) = find_rows(coordinator, [name], [] if where is None else [where])
    if not coordinator.manifest.is_chained:
        return StoredQuery(values, fits[0], 0)
    joined = coordinator.chains()
    parts = joined.parts_in(np.array([one.shard for one in fits]), np.array([one.number for one in fits]))
    first = parts[parts >= 0].min()
    return StoredQuery(values, fits[0], int(joined.chains.positions[first] - joined.chains.bases[first]))


def stored_rows(coordinator: Coordinator, shards: np.ndarray, addresses: np.ndarray) -> pa.Table:
    """Return the id, the kept columns and any start of the series or windows at some addresses."""
    schema = pa.schema(
        field for field in stored_schema(coordinator.settings.layout) if field.name != END_TIME
    )
    if not len(addresses):
        return schema.empty_table()
    matches = np.zeros(len(addresses), MATCH)
    matches["shard"], matches["address"] = shards, addresses
    return pa.table(describe(coordinator, matches).columns(schema.names), schema.names)


def with_kept_columns(columns: dict[str, Any], kept: pa.Table) -> pa.Table:
    """Make a result, in which a kept column whose name is taken has ``_data`` added to it."""
    return with_users_columns(columns, dict(zip(kept.column_names, kept.columns, strict=True)))
