"""The commands that make an index and describe it."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.groups import Reading, Run
from distindex.cli.options import Format, IndexArgument, ProgressOption, VersionOption, names, number_or_text


def _show_info(details: dict[str, Any], run: Run) -> None:
    if run.format == Format.table:
        details = {name: value for name, value in details.items() if value not in (None, [], {})}
        for name in details.keys() & {"columns", "transforms", "left_out"}:
            details[name] = ", ".join(f"{key}: {value}" for key, value in details[name].items())
        for place, row in enumerate(details.pop("skipped_rows", [])[:10], 1):
            details[f"skipped {place}"] = "{file} row {row} (id {id!r}) {reason}".format(**row)
    run.show_record(details)


def build(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A file, folder, glob or URI.")],
    index: IndexArgument,
    *,
    reading: Reading,
    layout: Annotated[
        str | None, typer.Option(help="list, wide, long or columns; inferred if clear.")
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option(help="Columns to keep for filters and results.")
    ] = None,
    window: Annotated[
        str | None, typer.Option(help="Index sliding windows: a length, a span such as 1d, or any.")
    ] = None,
    across: Annotated[
        list[str] | None,
        typer.Option(help="Partition columns that a signal runs across; '' for none.", show_default="auto"),
    ] = None,
    shard_size: Annotated[int | None, typer.Option(help="Series in a shard.")] = None,
    leaf_size: Annotated[int | None, typer.Option(help="Series in a leaf.")] = None,
    transform: Annotated[str, typer.Option(help="auto, pca, dft or haar.")] = "auto",
    mode: Annotated[str, typer.Option(help="create, or overwrite with a new version.")] = "create",
    progress: ProgressOption = None,
    run: Run,
) -> None:
    """Index the series in SOURCE."""
    built = distindex.build(
        source,
        index,
        **reading.arguments(),
        layout=layout,
        columns=names(columns),
        window=number_or_text(window),
        across=[] if across == [""] else names(across) or "auto",
        shard_size=shard_size,
        leaf_size=leaf_size,
        transform=transform,
        mode=mode,
        storage_options=run.storage,
        engine=run.engine,
        progress=progress,
    )
    _show_info(built.info(), run)


def refresh(index: IndexArgument, *, progress: ProgressOption = None, run: Run) -> None:
    """Bring an index up to date with its source."""
    run.show_record(asdict(run.open(index, progress=progress).refresh()))


def info(index: IndexArgument, *, version: VersionOption = None, run: Run) -> None:
    """Show an index's settings and sizes, and what was left out of it."""
    _show_info(run.open(index, version=version).info(), run)
