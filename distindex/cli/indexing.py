"""The commands that make an index and describe it."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.options import (
    Format,
    FormatOption,
    IndexArgument,
    ProgressOption,
    RayOption,
    ReadOption,
    StorageOption,
    VerboseOption,
    VersionOption,
    names,
    pairs,
    session,
)
from distindex.cli.output import show_record


def _number_or_text(text: str | None) -> Any:
    for kind in (int, float):
        try:
            return None if text is None else kind(text)
        except ValueError:
            continue
    return text


def _show_info(details: dict[str, Any], style: Format) -> None:
    if style == Format.table:
        details = {name: value for name, value in details.items() if value not in (None, [], {})}
        for name in details.keys() & {"columns", "transforms", "left_out"}:
            details[name] = ", ".join(f"{key}: {value}" for key, value in details[name].items())
        for place, row in enumerate(details.pop("skipped_rows", [])[:10], 1):
            details[f"skipped {place}"] = "{file} row {row} (id {id!r}) {reason}".format(**row)
    show_record(details, style)


def build(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A file, folder, glob or URI.")],
    index: IndexArgument,
    values: Annotated[list[str] | None, typer.Option(help="The column, or columns, of values.")] = None,
    id: Annotated[list[str] | None, typer.Option(help="The column, or columns, that name a series.")] = None,
    time: Annotated[
        str | None, typer.Option(help="In a long table, the column that orders a series.")
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option(help="Columns to keep for filters and results.")
    ] = None,
    window: Annotated[int | None, typer.Option(help="Index sliding windows of this length.")] = None,
    stride: Annotated[int, typer.Option(help="The step between windows.")] = 1,
    normalize: Annotated[bool, typer.Option(help="Z-normalise series and queries.")] = True,
    on_bad: Annotated[str, typer.Option(help="For a bad row: error, or skip and report.")] = "error",
    duplicates: Annotated[
        str, typer.Option(help="For a repeated time: error, first, last or mean.")
    ] = "error",
    resample: Annotated[str | None, typer.Option(help="A length, or a grid's step such as 5min.")] = None,
    fill: Annotated[
        str | None, typer.Option(help="For missing values: linear, previous or a number.")
    ] = None,
    max_gap: Annotated[str | None, typer.Option(help="The longest time that a window may skip.")] = None,
    shard_size: Annotated[int | None, typer.Option(help="Series in a shard.")] = None,
    leaf_size: Annotated[int | None, typer.Option(help="Series in a leaf.")] = None,
    transform: Annotated[str, typer.Option(help="auto, pca, dft or haar.")] = "auto",
    mode: Annotated[str, typer.Option(help="create, or overwrite with a new version.")] = "create",
    read: ReadOption = None,
    progress: ProgressOption = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Index the series in SOURCE."""
    with session(ray, verbose) as engine:
        built = distindex.build(
            source,
            index,
            values=names(values),
            id=names(id),
            time=time,
            columns=names(columns),
            window=window,
            stride=stride,
            normalize=normalize,
            on_bad=on_bad,
            duplicates=duplicates,
            resample=_number_or_text(resample),
            fill=_number_or_text(fill),
            max_gap=_number_or_text(max_gap),
            shard_size=shard_size,
            leaf_size=leaf_size,
            transform=transform,
            mode=mode,
            storage_options=pairs(storage_option),
            read_options=pairs(read),
            engine=engine,
            progress=progress,
        )
        _show_info(built.info(), format)


def refresh(
    index: IndexArgument,
    progress: ProgressOption = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Bring an index up to date with its source."""
    with session(ray, verbose) as engine:
        opened = distindex.open(
            index, storage_options=pairs(storage_option), engine=engine, progress=progress
        )
        show_record(asdict(opened.refresh()), format)


def info(
    index: IndexArgument,
    version: VersionOption = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Show an index's settings and sizes, and what was left out of it."""
    with session(ray, verbose) as engine:
        opened = distindex.open(index, version=version, storage_options=pairs(storage_option), engine=engine)
        _show_info(opened.info(), format)
