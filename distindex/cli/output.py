"""Results as a table, JSON or CSV on standard output, or as a file."""

from __future__ import annotations

import csv
import io
import json
import math
import sys
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any, TextIO

from distindex.cli.options import Format, say
from distindex.display import cell, counted, python_rows
from distindex.errors import InputError, printable

if TYPE_CHECKING:
    import pyarrow as pa

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _jsonable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return _jsonable(value.tolist()) if hasattr(value, "tolist") else str(value)


def to_json(value: Any) -> str:
    """Strict JSON on one line: times are ISO 8601, and NaN is null."""
    return json.dumps(_jsonable(value))


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return "'" + value if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def _write_csv(rows: Iterable[Iterable[Any]], stream: TextIO) -> None:
    """In a file or a pipe text is data, and stays whole. For a terminal it is made printable."""
    if stream.isatty():
        rows = ([printable(value) if isinstance(value, str) else value for value in row] for row in rows)
    csv.writer(stream).writerows(map(_inert, row) for row in rows)


def _write(table: pa.Table, style: Format, stream: TextIO) -> None:
    names = table.column_names
    if style == Format.csv:
        _write_csv(chain([names], python_rows(table)), stream)
    elif style == Format.json:
        stream.write("[")
        for i, row in enumerate(python_rows(table)):
            stream.write((",\n " if i else "") + to_json(dict(zip(names, row, strict=True))))
        stream.write("]\n")
    else:
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        view = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for field in table.schema:
            numeric = str(field.type).startswith(("int", "uint", "float", "double"))
            view.add_column(Text(cell(field.name)), justify="right" if numeric else "left", overflow="fold")
        for row in python_rows(table):
            view.add_row(*(Text(cell(value)) for value in row))
        Console(file=stream, width=None if stream.isatty() else 10_000).print(view)


def show(
    table: pa.Table,
    style: Format,
    output: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Print a table, or write it to `output` in the format that its name ends in."""
    if output is None:
        _write(table, style, sys.stdout)
        return
    from distindex.store.objects import Store

    suffix = output.rpartition(".")[2].lower()
    if suffix == "parquet":
        import pyarrow.parquet as pq

        sink = io.BytesIO()
        pq.write_table(table, sink)
        data = sink.getvalue()
    elif suffix in ("csv", "json"):
        text = io.StringIO()
        _write(table, Format(suffix), text)
        data = text.getvalue().encode()
    else:
        raise InputError(f"cannot write {output}; --output takes a .parquet, .csv or .json file")
    Store(output, storage_options).write("", data)
    say(f"wrote {counted(table.num_rows, 'row')} to {output}")


def show_record(record: Mapping[str, Any], style: Format) -> None:
    """Print named values: a JSON object, one CSV row, or a line each."""
    flat = {name: to_json(v) if isinstance(v, list | tuple | dict) else v for name, v in record.items()}
    if style == Format.json:
        sys.stdout.write(to_json(record) + "\n")
    elif style == Format.csv:
        _write_csv([flat, flat.values()], sys.stdout)
    else:
        width = max(map(len, flat))
        sys.stdout.writelines(f"{cell(name):{width}}  {cell(value)}\n" for name, value in flat.items())


def save_plot(figure: Any, path: str, storage_options: Mapping[str, Any] | None = None) -> None:
    """Write a figure to a path or URI."""
    from distindex.plots.figure import render
    from distindex.store.objects import Store

    Store(path, storage_options).write("", render(figure, path))
    say(f"wrote {path}")
