"""Row ranges of a dataset: the unit that is sent to a task."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from distindex.errors import BadFileError, InputError, LimitError
from distindex.tables.files import SourceFile, StoredFile
from distindex.tables.formats.reader import Reader
from distindex.tables.meanings import Meaning, meaning_of
from distindex.tables.names import align, find_columns
from distindex.tables.partitions import partition_scalar, partition_values
from distindex.tables.schemas import cast, is_list, is_number, plain_type
from distindex.tables.stored_schemas import range_index

#: Says which series are passed over, given their ids and, where each row is a series, their rows' numbers.
Omission = Callable[[pa.Array, np.ndarray | None], np.ndarray]


@dataclass(frozen=True, eq=False)
class Piece:
    """The rows ``start:stop`` of one file. It pickles small, or with just its own rows if in memory."""

    file: SourceFile
    start: int
    stop: int
    schema: pa.Schema = field(repr=False)
    reader: Reader = field(repr=False)
    stored: StoredFile | None = field(repr=False, default=None)
    format_title: str = field(repr=False, default="")
    omits: Omission | None = field(repr=False, default=None)  # only for those who read it as series

    @property
    def rows(self) -> int:
        return self.stop - self.start

    def batches(
        self, columns: Sequence[str] | None = None, *, as_stored: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """Stream the rows in the dataset's schema.

        Numeric columns named in `as_stored` keep this file's own type. After the last batch,
        SourceChangedError is raised if the file is no longer the one that was listed. Rows that cannot be
        decoded, or held in that schema, raise BadFileError.
        """
        wanted = self._select(columns)
        if self.stored is None:
            yield from self._conformed(wanted, set(as_stored))
            return
        try:
            with self.stored.explaining(self.format_title):
                yield from self._conformed(wanted, set(as_stored))
        except LimitError:
            raise
        except InputError as error:
            raise BadFileError(str(error), self.file.path) from None
        self.stored.check_unchanged()

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Read the rows as one table in the dataset's schema."""
        return pa.Table.from_batches(self.batches(columns), self._select(columns))

    def _select(self, columns: Sequence[str] | None) -> pa.Schema:
        if columns is None:
            return self.schema
        names = find_columns([columns] if isinstance(columns, str) else list(columns), self.schema.names)
        return pa.schema([self.schema.field(name) for name in dict.fromkeys(names)])

    def _interpreted(self, wanted: pa.Schema) -> Iterator[tuple[dict[str, pa.Array], pa.RecordBatch]]:
        """Yield each batch with its columns as they are meant, under the dataset's names."""
        known, held = self.schema.names, dict(zip(wanted.names, wanted.types, strict=True))
        meanings: dict[str, Meaning | None] | None = None
        row = self.start
        for batch in self.reader.batches(self.start, self.stop, wanted):
            present = dict(zip(align(batch.schema.names, known), batch.columns, strict=True))
            if meanings is None:
                fields = zip(present, batch.schema, strict=True)
                meanings = {name: meaning_of(field, held[name]) for name, field in fields if name in held}
                index = range_index(batch.schema, self.file.rows)
            present |= {name: meaning.read(present[name]) for name, meaning in meanings.items() if meaning}
            if index is not None and (name := align([index.name], known)[0]) in held:
                present.setdefault(name, index.column(row, batch.num_rows))
            row += batch.num_rows
            yield present, batch

    def _conformed(self, wanted: pa.Schema, as_stored: set[str]) -> Iterator[pa.RecordBatch]:
        known, fields, names = self.schema.names, list(wanted), wanted.names
        values = partition_values(self.file.partition)
        folders = dict(zip(align(list(values), known), values.values(), strict=True))
        count = 0
        for present, batch in self._interpreted(wanted) if self.rows else ():
            arrays = []
            for name, target in zip(names, fields, strict=True):
                if (column := present.get(name)) is not None:
                    kind = plain_type(column.type) if name in as_stored else target.type
                    own = kind != target.type and (is_number(kind) or is_list(kind))
                    arrays.append(cast(column, target.with_type(kind) if own else target, self.file.path))
                elif name in folders:
                    arrays.append(pa.repeat(partition_scalar(folders[name], target), batch.num_rows))
                else:
                    arrays.append(pa.nulls(batch.num_rows, target.type))
            count += batch.num_rows
            yield pa.RecordBatch.from_arrays(arrays, names) if arrays else batch.select([])
        if count != self.rows:
            raise EOFError(f"it has {count} of the {self.rows} rows expected from row {self.start}")
