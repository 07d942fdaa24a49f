"""Print results as a table, JSON or CSV, write them to files, and print messages."""

from __future__ import annotations

import csv
import io
import json
import math
import sys
from collections.abc import Iterable, Mapping
from enum import StrEnum
from itertools import chain
from typing import TYPE_CHECKING, Any, TextIO

import typer

from distindex.display import cell, counted, python_rows
from distindex.errors import InputError, printable

if TYPE_CHECKING:
    import pyarrow as pa

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def say(message: str) -> None:
    """Print one line on standard error, with control characters escaped."""
    typer.echo(printable(message), err=True)


def show(
    table: pa.Table,
    style: Format,
    output: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Print a table, or write it to `output` in the format that its name ends in."""
    if output is None:
        _write_table(table, style, sys.stdout)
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
        _write_table(table, Format(suffix), text)
        data = text.getvalue().encode()
    else:
        raise InputError(f"cannot write {output}; --output takes a .parquet, .csv or .json file")
    Store(output, storage_options).write("", data)
    say(f"wrote {counted(table.num_rows, 'row')} to {output}")


def show_record(record: Mapping[str, Any], style: Format) -> None:
    """Print named values as a JSON object, as one CSV row, or one to a line."""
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


def to_json(value: Any) -> str:
    """Return strict JSON on one line, with times in ISO 8601 and NaN as null."""
    return json.dumps(_jsonable(value))


def _write_table(table: pa.Table, style: Format, stream: TextIO) -> None:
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


def _write_csv(rows: Iterable[Iterable[Any]], stream: TextIO) -> None:
    """Write CSV. Control characters are escaped only on a terminal, since in a file or pipe they are data."""
    if stream.isatty():
        rows = ([printable(value) if isinstance(value, str) else value for value in row] for row in rows)
    csv.writer(stream).writerows(map(_escape_formula, row) for row in rows)


def _escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + value if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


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
