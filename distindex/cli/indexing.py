"""The commands that make an index and describe it."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.groups import Reading, Run
from distindex.cli.options import Format, IndexArgument, ProgressOption, VersionOption, names, number_or_text


def _channels(given: list[str] | None) -> Any:
    found = names(given)
    return (
        {"true": True, "false": None, "": None}.get(found.lower(), found) if isinstance(found, str) else found
    )


@dataclass(frozen=True)
class Shaping:
    """What an index makes of its series."""

    layout: Annotated[str | None, typer.Option(help="list, wide, long or columns; inferred if clear.")] = None
    columns: Annotated[list[str] | None, typer.Option(help="Columns to keep for filters and results.")] = None
    channels: Annotated[
        list[str] | None,
        typer.Option(help="Columns that together make one series; 'true' for an array or all of them."),
    ] = None
    window: Annotated[
        str | None, typer.Option(help="Index sliding windows: a length, a span such as 1d, or any.")
    ] = None
    across: Annotated[
        list[str] | None,
        typer.Option(help="Partition columns that a signal runs across; '' for none.", show_default="auto"),
    ] = None
    warp: Annotated[bool, typer.Option(help="Also store what speeds up searches under time warping.")] = False
    shard_size: Annotated[int | None, typer.Option(help="Series in a shard.")] = None
    leaf_size: Annotated[int | None, typer.Option(help="Series in a leaf.")] = None
    transform: Annotated[str, typer.Option(help="auto, pca, dft or haar.")] = "auto"

    def arguments(self) -> dict[str, Any]:
        return vars(self) | {
            "columns": names(self.columns),
            "channels": _channels(self.channels),
            "window": number_or_text(self.window),
            "across": [] if self.across == [""] else names(self.across) or "auto",
        }


@dataclass(frozen=True)
class Refreshing:
    """The fields are options of `Index.refresh`."""

    source: Annotated[str | None, typer.Option(help="Where the source is from now on, if it has moved.")] = (
        None
    )
    on_bad: Annotated[
        str | None,
        typer.Option(help="error; or skip bad rows and set bad files aside.", show_default="as built"),
    ] = None
    max_skipped: Annotated[
        str | None,
        typer.Option(help="Commit nothing if more is skipped: a number of rows, or a share such as 1%."),
    ] = None

    def arguments(self) -> dict[str, Any]:
        return vars(self) | {"max_skipped": number_or_text(self.max_skipped)}


def _show_info(details: dict[str, Any], run: Run) -> None:
    if run.format == Format.table:
        details = {name: value for name, value in details.items() if value not in (None, [], {})}
        for name in details.keys() & {"columns", "transforms", "left_out", "set_aside"}:
            details[name] = ", ".join(f"{key}: {value}" for key, value in details[name].items())
        for place, row in enumerate(details.pop("skipped_rows", [])[:10], 1):
            details[f"skipped {place}"] = "{file} row {row} (id {id!r}) {reason}".format(**row)
    run.show_record(details)


def build(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A file, folder, glob or URI.")],
    index: Annotated[str | None, typer.Argument(metavar="INDEX", help="The index's folder or URI.")] = None,
    *,
    temporary: Annotated[
        bool, typer.Option("--temporary", help="In place of INDEX: try the build, describe it, keep nothing.")
    ] = False,
    reading: Reading,
    shaping: Shaping,
    mode: Annotated[
        str, typer.Option(help="If INDEX exists: create refuses, overwrite replaces it, resume accepts it.")
    ] = "create",
    progress: ProgressOption = None,
    run: Run,
) -> None:
    """Index the series in SOURCE."""
    if temporary == (index is not None):
        raise typer.BadParameter("give either INDEX or --temporary")
    with distindex.build(
        source,
        index,
        **reading.arguments(),
        **shaping.arguments(),
        mode=mode,
        storage_options=run.storage,
        engine=run.engine,
        progress=progress,
    ) as built:
        _show_info(built.info() | ({"uri": None} if temporary else {}), run)


def refresh(
    index: IndexArgument, *, refreshing: Refreshing, progress: ProgressOption = None, run: Run
) -> None:
    """Bring an index up to date with its source."""
    run.show_record(run.open(index, progress=progress).refresh(**refreshing.arguments()).to_dict())


def rebuild(
    context: typer.Context,
    index: IndexArgument,
    *,
    reading: Reading,
    shaping: Shaping,
    progress: ProgressOption = None,
    run: Run,
) -> None:
    """Build every shard again. Options that are not given stay as the index has them."""

    def is_given(name: str) -> bool:
        origin = context.get_parameter_source("read" if name == "read_options" else name)
        return origin is not None and origin.name != "DEFAULT"

    options = reading.arguments() | shaping.arguments()
    changes = {name: value for name, value in options.items() if is_given(name)}
    run.show_record(run.open(index, progress=progress).rebuild(**changes).to_dict())


def info(index: IndexArgument, *, version: VersionOption = None, run: Run) -> None:
    """Show an index's settings and sizes, and what was left out of it."""
    _show_info(run.open(index, version=version).info(), run)
