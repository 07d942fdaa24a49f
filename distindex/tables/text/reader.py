"""The reader of every text format. A text file has no footer, so it is parsed whole."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from distindex.tables.files import StoredFile
from distindex.tables.formats.reader import Description, rebatch
from distindex.tables.names import among
from distindex.tables.options import ReadOptions
from distindex.tables.text.attributes import read_arff, read_tsf
from distindex.tables.text.decoding import read_head, read_utf8
from distindex.tables.text.delimited import LEVELS, read_delimited, read_ucr
from distindex.tables.text.dialect import check_first_lines
from distindex.tables.text.ucr import read_ts

_KEPT_BYTES = 256 << 20
# The first lines of a larger file are checked before the rest is fetched.
_PEEK_ABOVE = 16 << 20
_PARSERS = {"csv": read_delimited, "ucr": read_ucr, "ts": read_ts, "arff": read_arff, "tsf": read_tsf}


@dataclass(eq=False)
class TextReader:
    """If `keep` is set, the table parsed to describe the file serves later reads in this process.

    Once the file is described, `levels` has each column's cells in a header of several rows.
    """

    stored: StoredFile
    format: str
    options: ReadOptions
    keep: bool
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    _table: pa.Table | None = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return TextReader, (self.stored, self.format, self.options, False)

    def describe(self) -> Description:
        if self.format in ("csv", "ucr") and self.stored.size > _PEEK_ABOVE:
            check_first_lines(read_head(self.stored), self.stored.path, self.options)
        table, notes = self._parse(self.options)
        levels = json.loads((table.schema.metadata or {}).get(LEVELS, b"{}"))
        self.levels = {name: tuple(own) for name, own in levels.items()}
        if self.keep and table.nbytes <= min(_KEPT_BYTES, 8 * self.stored.size + 4096):
            self._table = table
        return Description(table.schema, table.num_rows, notes)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        table = self._table if self._table is not None else self._parse(self.options)[0]
        # Where another file made a column text, this one's cells must come as they are written.
        words = among(table.column_names, [f.name for f in wanted if pa.types.is_string(f.type)])
        if typed := [name for name in words if table[name].type not in (pa.string(), pa.null())]:
            table = self._parse(replace(self.options, text=(*self.options.text, *typed)))[0]
        return rebatch(table.select(among(table.column_names, wanted.names)).slice(start, stop - start))

    def _parse(self, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
        return _PARSERS[self.format](read_utf8(self.stored, options.encoding), self.stored.path, options)
