"""Queries from a file or a table, in bounded chunks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.tables.dataset import open_dataset
from distindex.tables.series.blocks import checked_chunks
from distindex.tables.series.inference import plain_layout, usual_length
from distindex.tables.series.problems import Problems
from distindex.tables.series.roles import assign_roles

_CHUNK_VALUES = 1 << 21


def read_queries(
    data: Any,
    *,
    values: Any = None,
    length: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Iterator[tuple[np.ndarray, pa.Array]]:
    """Yield queries, as float64 with one in each row, and their ids.

    The layouts and ids are those of `infer_layout`, so a single column of numbers is one query.
    `length` only settles which columns are values: queries of another length come back as they are.

    Examples
    --------
    >>> [(queries.shape, ids.to_pylist()) for queries, ids in read_queries(np.ones(8))]
    [((1, 8), [0])]
    """
    dataset = open_dataset(data, storage_options=storage_options, read_options=read_options)
    if not dataset.rows:
        return
    layout = plain_layout(dataset, assign_roles(dataset, values, None, None, length), ())
    width = usual_length(dataset, layout, length)
    step = max(1, _CHUNK_VALUES // width)
    for chunk in checked_chunks(
        dataset.pieces(), replace(layout, length=width), Problems("error", advice="")
    ):
        queries, ids = chunk.signals.values.reshape(-1, width), chunk.rows.column(0)
        for at in range(0, len(queries), step):
            yield queries[at : at + step].astype(np.float64), ids.slice(at, step)
