"""Data that is to be appended, opened so that it is read as the index's source was."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.staging.workshop import Content, Fetch
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout, SourceFile, open_dataset
from distindex.tables.buffers import numbers, strings, to_arrow
from distindex.tables.formats.memory import ArrayReader
from distindex.tables.names import MEMORY, align, listed
from distindex.tables.schemas import is_number
from distindex.tables.series.signals import offsets_of

log = logging.getLogger(__name__)


class Arrival(NamedTuple):
    dataset: Dataset
    layout: Layout  # the index's, or one that reads this data into the same kind of rows


def _with_its_columns(layout: Layout, data: Dataset, source: pa.Schema) -> Layout:
    """Where each column is a series, new series come in other columns than the source's."""
    if layout.width is not None:
        kind = data.schema.field(0).type
        return replace(layout, width=kind.list_size) if pa.types.is_fixed_size_list(kind) else layout
    others = {*source.names, *data.index_columns, *data.partition_columns} - set(layout.values)
    named = zip(align(data.schema.names, source.names), data.schema.types, strict=True)
    values = tuple(name for name, kind in named if is_number(kind) and name not in others)
    return replace(layout, values=values or layout.values)


def arrival(data: Any, manifest: Manifest, index: Store, read_options: Any, needed: list[str]) -> Arrival:
    """`needed` are the columns that it must have besides the layout's."""
    layout = manifest.settings.layout
    source = manifest.source
    options = {
        "storage_options": index.options,
        "read_options": source.read_options if read_options is None else read_options,
        "text": layout.id,
        "exclude": index.uri,
    }
    plain = open_dataset(data, **options)  # type: ignore[arg-type]
    is_array = plain.location is None and isinstance(plain.whole_files()[0].reader, ArrayReader)
    if is_array and not (layout.runs_down or layout.id or layout.kept):
        return Arrival(plain, replace(layout, kind="list", values=("values",)))
    if layout.kind == "columns" and manifest.joined is None:
        layout = _with_its_columns(layout, plain, source.schema)
    wanted = list(dict.fromkeys([*layout.columns, *needed]))
    present = align(plain.schema.names, source.schema.names)
    if plain.rows and (lacking := [name for name in wanted if name not in present]):
        has = "an array has only values" if is_array else f"it has {listed(plain.schema.names)}"
        raise InputError(f"the data lacks the column(s) {listed(lacking)}, which the index reads; {has}")
    if added := [
        name for name in present if name not in (*source.schema.names, *wanted, *plain.index_columns)
    ]:
        log.warning("the index does not keep the column(s) %s of the appended data", listed(added))
    if is_array:
        return Arrival(plain, layout)
    # Data in memory may be a stream, which gives its rows only once.
    again = data if plain.location is not None else plain.whole_files()[0].read()
    return Arrival(open_dataset(again, like=source.schema, **options), layout)  # type: ignore[arg-type]


def _numbers_taken(file: SourceFile, layout: Layout) -> int:
    """How many ids by position a file has."""
    return (layout.width or 1) if layout.runs_down else file.rows


class Numbering(NamedTuple):
    """Where series are named by position, those that are appended go on counting from the index's."""

    firsts: dict[str, int]  # the number of each file's first series
    stop: int

    @classmethod
    def of(cls, manifest: Manifest, new: Arrival) -> "Numbering | None":
        """None if the new series have names of their own."""
        layout = manifest.settings.layout
        is_counted = pa.types.is_integer(layout.schema.field(0).type)
        if layout.id or not (is_counted or (new.dataset.location is None and not layout.has_ids)):
            return None
        first = manifest.own.numbered
        if first is None:
            first = sum(_numbers_taken(file, layout) for file in manifest.source.files) if is_counted else 0
        files = new.dataset.files
        edges = (first + offsets_of(np.array([_numbers_taken(file, new.layout) for file in files]))).tolist()
        return cls({file.path: at for file, at in zip(files, edges, strict=False)}, edges[-1])

    def content(self, fetch: Fetch) -> Content:
        """What `fetch` reads, under these numbers."""
        block = fetch().block
        if not len(block):
            return Content(block)
        files = block.origin["file"].combine_chunks()
        firsts = np.array([self.firsts.get(path, 0) for path in files.dictionary.to_pylist()], np.int64)
        field = block.rows.schema.field(0)
        is_counted = pa.types.is_integer(field.type)
        own = block.rows[field.name] if is_counted else block.origin["row"]
        counted = firsts[numbers(files.indices)] + numbers(own.combine_chunks())
        ids = (
            to_arrow(counted)
            if is_counted
            else strings([f"{MEMORY}:{number}" for number in counted.tolist()])
        )
        return Content(replace(block, rows=block.rows.set_column(0, field, ids)))
