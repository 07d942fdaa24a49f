"""Range search: every series within a radius of each query. The thresholds are the radius, and never move."""

import os
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from distindex.errors import LimitError
from distindex.index.hits import Hits
from distindex.index.query.coordinator import BatchSearch, Cost, Request, is_full
from distindex.index.query.exclusion import most_hidden, standing_apart
from distindex.index.query.knn import batch_rows, in_batches
from distindex.limits import MAX_RESULT_ROWS
from distindex.locks import lazy_import
from distindex.search.candidates import ALL, Thresholds
from distindex.search.margins import INCLUSIVE
from distindex.search.measure import Queries
from distindex.store.failures import translate
from distindex.store.objects import Store

#: The most candidates that one table of `within_batches` comes from.
_TABLE_ROWS = 1 << 18
_ADVICE = (
    "use a smaller radius, or take them in batches, which have no exclusion (within_batches, write_within or "
    "--stream)"
)


def _range_search(request: Request, queries: Queries, radius: float) -> tuple[BatchSearch, np.ndarray]:
    radii = np.full(queries.count, radius * INCLUSIVE)
    return BatchSearch(request, queries, Thresholds.within(radii)), radii


def _certain_matches(request: Request, queries: Queries, radius: float) -> int:
    """Count the matches that the shards' bounds alone prove."""
    snapshot = request.coordinator.snapshot
    if not snapshot.settings.has_trees_for(queries.length):
        return 0
    inside = request.batch(queries).bounds(snapshot.all_shards).upper <= radius
    return int((inside @ (snapshot.manifest.live * request.scope.certain)).sum())


class _RowLimit:
    """Refuses a result as soon as it is sure to have more than `most` rows. Batches share it."""

    def __init__(self, radius: float, most: int, hidden: int):
        self._radius = radius
        self._most = most
        self._hidden = hidden  # by one match, through exclusion
        self._finished: list[int] = []

    def expect(self, matches: int) -> None:
        """Check a batch that has at least this many matches before exclusion."""
        self._check(-(-matches // (self._hidden + 1)))
        held = max(self._most, MAX_RESULT_ROWS)
        if matches > held:
            raise LimitError(
                f"more than {held:,} windows lie within {self._radius:g} before exclusion, which is the "
                f"limit; {_ADVICE}"
            )

    def add(self, rows: int) -> None:
        self._finished.append(rows)
        self._check(0)

    def _check(self, more: int) -> None:
        if sum(self._finished) + more > self._most:
            raise LimitError(
                f"more than {self._most:,} series lie within {self._radius:g}, which is the limit for one "
                f"result; {_ADVICE}"
            )


def within(request: Request, raw: np.ndarray, radius: float, exclusion: int, most: int) -> Hits:
    """Return the matches in order. At most `most` may be left after exclusion."""
    row_limit = _RowLimit(radius, most, most_hidden(request.coordinator.settings, exclusion))

    def search_batch(request: Request, queries: Queries) -> Hits:
        search, radii = _range_search(request, queries, radius)
        found: list[Hits] = []
        held = 0
        for candidates in search.collect():
            if not found and is_full(candidates):
                row_limit.expect(_certain_matches(request, queries, radius))
            row_limit.expect(held + int((candidates["upper"] <= radius).sum()))
            found.append(search.refine(candidates, radii, ALL))
            held += len(found[-1])
            row_limit.expect(held)
        hits = standing_apart(request.coordinator, Hits.merged(found, radii), exclusion)
        row_limit.add(len(hits))
        return hits

    return in_batches(request, raw, search_batch)


def within_batches(request: Request, raw: np.ndarray, radius: float) -> Iterator[Hits]:
    """Yield the matches in parts of a bounded size."""
    for rows in batch_rows(request, raw, neighbours=0, at_once=1):
        own = request._replace(cost=Cost(), progress=False)
        search, radii = _range_search(own, request.measure.prepare(raw[rows]), radius)
        for candidates in search.collect():
            for start in range(0, len(candidates), _TABLE_ROWS):
                if hits := search.refine(candidates[start : start + _TABLE_ROWS], radii, ALL):
                    yield hits.renumbered(np.arange(rows.start, rows.stop))


def write_parquet(tables: Iterable[pa.Table], schema: pa.Schema, output: Store) -> int:
    """Write one file, which appears only when it is whole, and return its number of rows."""
    pq = lazy_import("pyarrow.parquet")
    rows = 0
    try:
        with tempfile.TemporaryDirectory() as folder:  # Windows cannot open a named temporary file twice
            draft = os.path.join(folder, "draft.parquet")
            with open(draft, "wb") as file, pq.ParquetWriter(file, schema) as writer:
                for table in tables:
                    writer.write_table(table)
                    rows += table.num_rows
            output.upload("", draft)
    except OSError as error:  # the search's and the upload's are ours already, and stay as they are
        place = f"a draft of {output.uri} in the temporary folder (TMPDIR)"
        raise translate(error, "write", place, output.options) from None
    return rows
