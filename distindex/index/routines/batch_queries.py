"""A batch's files of queries, cut into parts that can be read on their own."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.format.manifest import Manifest
from distindex.index.query.reading import query_table
from distindex.tables import Dataset, Piece
from distindex.tables.inferring.survey import Request


class BatchQueries:
    """Queries numbered through their files in order.

    Where each row is a query, only the wanted rows are read. Queries that run down the rows are read whole.
    """

    def __init__(self, dataset: Dataset, manifest: Manifest, request: Request):
        if dataset.location is None:
            raise InputError("a batch takes its queries from files; for those in memory, use knn")
        if not dataset.rows:
            raise InputError(f"there are no queries in {dataset.location}")
        self._dataset = dataset
        self._table = query_table(dataset, manifest, request)
        self._starts = [0, *accumulate(file.rows for file in dataset.files)]
        self._whole = list(self._table.chunks()) if self._table.layout.runs_down else None
        #: Of one query.
        self.shape = (*self._table.layout.point_shape, self._table.layout.length or 0)
        self.count = self._starts[-1] if self._whole is None else sum(len(ids) for _, ids in self._whole)

    @property
    def reading(self) -> dict[str, Any]:
        """How the queries are read, apart from what the index itself settles."""
        return replace(self._table.layout, fill=None, duplicates="error", points=None, padded=False).to_json()

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """The rows that the queries ``start:stop`` are read from."""
        if self._whole is not None:
            yield from self._dataset.pieces()
            return
        while start < min(stop, self.count):
            number = bisect_right(self._starts, start) - 1
            file = self._dataset.files[number]
            first = self._starts[number]
            yield self._dataset.piece(file.path, start - first, min(stop - first, file.rows))
            start = first + file.rows

    def parts(self, wanted: Sequence[int], size: int) -> Iterator[tuple[int, np.ndarray, pa.Array]]:
        """Each wanted part's number, queries and ids.

        Neighbouring parts are read in one pass, because a row group can only be decoded from its start.
        """
        for _, pairs in groupby(enumerate(wanted), key=lambda pair: pair[1] - pair[0]):
            run = [number for _, number in pairs]
            number = run[0]
            matrices: list[np.ndarray] = []
            ids: list[pa.Array] = []
            lacking = min(size, self.count - number * size)
            for matrix, names in self._chunks(run[0] * size, (run[-1] + 1) * size):
                while len(matrix):
                    taken = min(lacking, len(matrix))
                    matrices.append(matrix[:taken])
                    ids.append(names[:taken])
                    matrix = matrix[taken:]
                    names = names[taken:]
                    lacking -= taken
                    if not lacking:
                        yield number, np.concatenate(matrices), pa.concat_arrays(ids)
                        number += 1
                        matrices = []
                        ids = []
                        lacking = min(size, self.count - number * size)

    def _chunks(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, pa.Array]]:
        if self._whole is None:
            yield from self._table.chunks(list(self.pieces(start, stop)))
            return
        for matrix, ids in self._whole:
            rows = slice(max(start, 0), max(stop, 0))
            yield matrix[rows], ids[rows]
            start -= len(matrix)
            stop -= len(matrix)
