"""The task of a batch: read the queries of some parts, search for them, and write their results."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from distindex.index.handle import Index
from distindex.index.holding import Holding, Loan
from distindex.index.query.reading import checked_queries
from distindex.index.routines.batch_queries import BatchQueries
from distindex.store.objects import Store
from distindex.tables.buffers import numbers, to_arrow

#: A task takes up to this many parts, so that a row group is not decoded from its start for each.
_MOST_PARTS = 16
#: Before it takes more than one, each CPU has this many tasks, so that all end at about the same time.
_TASKS_EACH = 4


class Batch(NamedTuple):
    """What all the parts share."""

    queries: BatchQueries
    size: int  # of a part
    options: Mapping[str, Any]  # for `Index.knn`
    output: Store


def _part_bytes(hits: pa.Table, first: int, ids: pa.Array) -> pa.Buffer:
    """The result of `knn`, with its queries numbered through the whole batch and named."""
    names = hits.column_names
    spare = "query_id"
    while spare in names:
        spare += "_data"
    hits = hits.rename_columns([spare if name == "query_id" else name for name in names])
    own = hits["query"].combine_chunks()
    table = hits.set_column(0, "query", to_arrow(numbers(own) + first))
    sink = pa.BufferOutputStream()
    pq.write_table(table.add_column(1, "query_id", ids.take(own)), sink, write_page_checksum=True)
    return sink.getvalue()


def _written(batch: Batch, holding: Holding, names: dict[int, str]) -> Iterator[int]:
    index = Index(holding)
    for number, matrix, ids in batch.queries.parts(list(names), batch.size):
        hits = index.knn(checked_queries(matrix, holding.overview.settings), **batch.options)
        batch.output.write(names[number], _part_bytes(hits.to_arrow(), number * batch.size, ids))
        yield number


def write_parts(batch: Batch, loan: Loan, names: dict[int, str]) -> list[int]:
    return list(_written(batch, Holding.borrowing(loan), names))


def written_parts(batch: Batch, holding: Holding, names: dict[int, str]) -> Iterator[int]:
    """Write the parts that have these numbers and names, and give each number when that is done.

    On a cluster, tasks do that, and they all call the workers of `holding`. One machine is kept busy by a
    part at a time.
    """
    if not names:
        return
    if holding.snapshot().crew.in_process:
        yield from _written(batch, holding, names)
        return
    engine = holding.engine
    shared = engine.share(batch)
    wanted = list(names.items())
    each = max(1, min(_MOST_PARTS, len(wanted) // (_TASKS_EACH * engine.width)))
    calls = (
        (shared, Loan.of(holding.snapshot()), dict(wanted[at : at + each]))
        for at in range(0, len(wanted), each)
    )
    results: Any = engine.map(write_parts, calls)
    with closing(results):
        for done in results:
            yield from done
