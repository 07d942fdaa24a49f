"""Infer a dataset's `Layout` from its schema, the user's options and a sample of its rows.

``roles.py`` decides which columns are the values, the id and the time, with ``ordering.py`` for the time and
``diagnostics.py`` for the warnings and errors, and ``extras.py`` for the other columns. ``joining.py``
decides which files make one signal, and ``cleaning.py`` adds the options for times and gaps.

This file calls them, and finds the series' length.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from distindex.arrays import free_name, list_parts, nulls
from distindex.errors import InputError
from distindex.limits import one_of, true_or_false
from distindex.tables.dataset import Dataset, Piece
from distindex.tables.inference.cleaning import (
    fitted_to_readings,
    parse_duplicates,
    parse_fill,
    with_spans,
    with_timezone,
)
from distindex.tables.inference.joining import with_joined_files
from distindex.tables.inference.ordering import past_midnight, times_of, warn_of_clock_changes
from distindex.tables.inference.profile import ColumnRoles, LayoutOptions, Probe, holds_channels
from distindex.tables.inference.roles import assign_roles
from distindex.tables.names import is_row_counter, select
from distindex.tables.schemas import column_types, is_number
from distindex.tables.series.bad_rows import BadRows
from distindex.tables.series.layout import KINDS, Layout, TimeColumns
from distindex.tables.series.long import long_series, series_groups
from distindex.tables.series.times import from_text

T = TypeVar("T")

_PROBED_FILES = 8
_PROBED_ROWS = 512
_PROBED_READINGS = 2_000_000


def infer_layout(
    dataset: Dataset,
    *,
    layout: str | None = None,
    values: Any = None,
    id: Any = None,
    time: Any = None,
    columns: Any = None,
    channels: Any = None,
    windowed: bool = False,
    duplicates: str | Mapping[str, str] = "error",
    resample: Any = None,
    fill: str | float | None = None,
    max_gap: Any = None,
    aggregate: str | None = None,
    timezone: Any = None,
    join_files: bool | None = None,
) -> Layout:
    """Work out how a dataset holds its series.

    Parameters
    ----------
    dataset : Dataset
        From `open_dataset`.
    layout : {"list", "wide", "long", "columns"}, optional
        How the table holds its series. Inferred if clear.
    values : str or sequence of str, optional
        A list column, one scalar column (long layout) or several (wide), also as ``t*`` or ``t0:t99``.
    id : str or sequence of str, optional
        By default a column called ``id``, else the position. Several are joined with ``/``.
    time : str or sequence of str, optional
        Orders the rows of a series: a column, a date and a time of day, or a year, month, day and so on. By
        default the one time column, else an evident order such as ``step``; ``""`` keeps the rows' order.
    columns : sequence of str, optional
        Columns to keep. By default the partition columns and other scalar ones: in a long table whose
        values are inferred, its text that is constant within a series.
    channels : str, sequence of str or True, optional
        The columns that together make one series, as lists or as readings. True takes them from `values`
        or from the table, and is how an array (series, channels, points) is read; names then name its own.
    windowed : bool
        Series may have any lengths, and missing values.
    duplicates : {"error", "first", "last", "mean"}
        What to make of several readings at one time. ``{"last": "updated_at"}`` goes by that column.
    resample : int, float, str or timedelta, optional
        An integer interpolates each series to that length. Anything else, such as ``"5min"`` or
        ``10.0``, is the step of a time grid whose cells hold the mean of their readings.
    fill : {"linear", "previous"} or float, optional
        Replaces missing values and empty cells. By default they stay missing.
    max_gap : float, str or timedelta, optional
        The longest time between readings that a series, a window or `fill` may span.
    aggregate, timezone, join_files
        As for `distindex.build`.

    Examples
    --------
    >>> from distindex.tables import open_dataset
    >>> layout = infer_layout(open_dataset(np.zeros((3, 8))))
    >>> layout.kind, layout.length
    ('list', 8)
    """
    rule, revision = parse_duplicates(dataset, duplicates)
    if not dataset.rows:
        raise InputError(f"the source {dataset.location or 'in memory'} is empty: it has no rows")
    if layout is not None:
        one_of("layout", layout, KINDS)
    windowed = true_or_false("windowed", windowed)
    options = LayoutOptions(
        layout, values, id, time, windowed, merges=rule != "error", channels=channels, revision=revision
    )
    found = layout_from_roles(dataset, assign_roles(dataset, options), columns)
    if revision is not None and found.time is None:
        raise InputError("duplicates names a column, which needs a long table with a time column")
    found = replace(found, windowed=windowed, duplicates=rule, revision=revision, fill=parse_fill(fill))
    found = with_timezone(found, timezone)
    warn_of_clock_changes(dataset, found)
    found = with_spans(found, resample, max_gap, aggregate)
    join_files = None if join_files is None else true_or_false("join_files", join_files)
    found = fitted_to_readings(dataset, with_joined_files(dataset, found, join_files), aggregate)
    return found if windowed else replace(found, length=_usual_length(dataset, found))


def layout_from_roles(dataset: Dataset, roles: ColumnRoles, columns: Any) -> Layout:
    """Return the layout that reads these columns with no cleaning. Its length is not yet set."""
    kinds = column_types(dataset.schema)
    order, runs_down = roles.order, roles.kind in ("long", "columns")
    if columns is None:
        used = {*roles.values, *roles.id, *(order.columns if order else ())}
        others = [*roles.kept, *dataset.partition_columns] if runs_down else kinds
        kept = [n for n in others if n not in used and _is_scalar(kinds[n]) and not is_row_counter(n)]
    else:
        kept = select(columns, dataset.schema.names)
    parts = roles.id if len(roles.id) > 1 else []
    kept = [name for name in dict.fromkeys([*parts, *kept]) if [name] != roles.id or name != "id"]
    for name in (*roles.id, *(kept if runs_down else ())):
        if pa.types.is_nested(kinds[name]):
            raise InputError(f"the column {name!r} is {kinds[name]}; it must hold one value for a series")
    if len(roles.id) == 1:
        id_type = kinds[roles.id[0]]
    elif roles.kind == "columns":
        id_type = pa.int64() if roles.width else pa.string()
    else:
        id_type = pa.int64() if not roles.id and dataset.location is None else pa.string()
    renamed = free_name("id_data", kept)
    schema = pa.schema(
        [("id", id_type), *((renamed if name == "id" else name, kinds[name]) for name in kept)]
    )
    layout = Layout(roles.kind, tuple(roles.values), tuple(roles.id), tuple(kept), schema)
    layout = replace(layout, width=roles.width, channels=roles.channels)
    if order is None:
        return layout
    return past_midnight(dataset, replace(layout, time_type=_time_type(dataset, order), **asdict(order)))


def _is_scalar(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_null(kind))


def _time_type(dataset: Dataset, order: TimeColumns) -> pa.DataType:
    """Return the type that the times are read as, or raise if the column holds no times or numbers."""
    name = order.time
    kind = dataset.schema.field(name).type
    if order.parts or order.clock is not None:
        joined = times_of(Probe(dataset), order)
        return pa.timestamp("us") if joined is None else joined.type
    if is_number(kind):
        return pa.int64() if pa.types.is_integer(kind) else pa.float64()
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return kind
    why = dataset.notes.get(name, f"it is {kind}")
    if pa.types.is_string(kind) and name not in dataset.notes:
        cells = Probe(dataset).column(name).drop_null()
        if (times := from_text(cells)) is not None:
            return times.type
        why = f"it is text, such as {cells[0].as_py()!r:.40}" if len(cells) else "it is empty"
    raise InputError(
        f"the column {name!r} must hold times or numbers to order the rows, but {why}; convert it (in a "
        "text file, with the read option date_format), or set time to '' to keep the rows' order"
    )


def _usual_length(dataset: Dataset, layout: Layout) -> int:
    """Return the length that the options or the schema fix, else the commonest in a sample."""
    if layout.points is not None:
        return layout.points
    if layout.kind == "wide":
        return len(layout.values)
    if layout.kind == "list":
        kind = dataset.schema.field(layout.values[0]).type
        if size := getattr(kind.value_type if holds_channels(kind) else kind, "list_size", 0):
            return int(size)
    lengths = _list_lengths(dataset, layout) if layout.kind == "list" else _long_lengths(dataset, layout)
    if not lengths:
        raise InputError(f"the column {layout.values[0]!r} holds no series: every row is null or empty")
    return max(lengths, key=lambda length: (lengths[length], length))


def _spread(items: Sequence[T], count: int) -> list[T]:
    """Pick items evenly, avoiding the first and last, which are often partial days."""
    count = min(count, len(items))
    return [items[(2 * at + 1) * len(items) // (2 * count)] for at in range(count)]


def _list_lengths(dataset: Dataset, layout: Layout) -> Counter[int]:
    """Count the lengths of lists in a sample, or if all those are empty, in the first batch with any."""
    lengths: Counter[int] = Counter()

    def count(piece: Piece) -> None:
        for batch in piece.batches(layout.values[:1], as_stored=layout.values):
            lists = batch.column(0)
            if holds_channels(lists.type):
                lists = list_parts(lists)[0]
            found = np.diff(list_parts(lists)[1])[~nulls(lists)]
            lengths.update(found[found > 0].tolist())
            if lengths:
                return

    pieces = dataset.pieces()
    for piece in _spread(pieces, _PROBED_FILES):
        count(dataset.piece(piece.file.path, 0, min(piece.stop, _PROBED_ROWS)))
    for piece in pieces:
        if not lengths:
            count(piece)
    return lengths


def _long_lengths(dataset: Dataset, layout: Layout) -> Counter[int]:
    """Count the lengths of whole series in a few partitions; of a large one, in one bucket of ids."""
    lengths: Counter[int] = Counter()
    groups = series_groups(dataset.pieces(), layout)
    probed = 0
    for group in _spread(groups, _PROBED_FILES):
        values = sum(piece.rows for piece in group) * layout.row_readings * layout.point_values
        buckets = math.ceil(values / _PROBED_READINGS) if layout.has_ids else 1
        for bucket in range(buckets):
            chunks = list(long_series(group, layout, BadRows("skip"), (bucket, buckets)))
            for chunk in chunks:
                lengths.update(chunk.signals.lengths.tolist())
            if chunks:
                break
        probed += values
        if probed > 2 * _PROBED_READINGS and lengths:
            break
    return lengths
