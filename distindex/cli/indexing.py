"""The commands that build an index, describe it and change its series."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.options import (
    IndexArgument,
    ProgressOption,
    ReadOption,
    RunFlags,
    SourceFlags,
    VersionOption,
    WhereOption,
    number_or_text,
    parse_names,
    parse_pairs,
)
from distindex.cli.output import Format


@dataclass(frozen=True)
class BuildFlags:
    """The options of `distindex.build` that decide what is indexed, and how."""

    layout: Annotated[str | None, typer.Option(help="list, wide, long or columns; inferred if clear.")] = None
    columns: Annotated[list[str] | None, typer.Option(help="Columns to keep for filters and results.")] = None
    channels: Annotated[
        list[str] | None,
        typer.Option(help="Columns that together make one series; 'true' for an array or all of them."),
    ] = None
    window: Annotated[
        str | None, typer.Option(help="Index sliding windows: a length, a span such as 1d, or any.")
    ] = None
    tree: Annotated[
        bool,
        typer.Option(help="Store a tree of the windows; without one, --window is only the default length."),
    ] = True
    across: Annotated[
        list[str] | None,
        typer.Option(help="Partition columns that a signal runs across; '' for none.", show_default="auto"),
    ] = None
    timezone: Annotated[
        str | None, typer.Option(help="The zone of local times, and of days and weeks, such as Europe/Paris.")
    ] = None
    aggregate: Annotated[str | None, typer.Option(help="What a resampled cell holds: mean or last.")] = None
    join_files: Annotated[
        bool | None, typer.Option(help="Whether files with no id are one signal; inferred if clear.")
    ] = None
    remove_mean: Annotated[
        bool, typer.Option("--remove-mean", help="By default, compare series less their means.")
    ] = False
    warp: Annotated[
        bool, typer.Option(help="Also store what speeds up time warping, --missing and --channels.")
    ] = False
    shard_size: Annotated[int | None, typer.Option(help="Series in a shard.")] = None
    leaf_size: Annotated[int | None, typer.Option(help="Series in a leaf.")] = None
    transform: Annotated[str, typer.Option(help="auto, pca, dft or haar.")] = "auto"

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments for the library, which take the place of those of `SourceFlags`."""
        given = dict(vars(self))
        return (
            ({"normalize": "mean"} if given.pop("remove_mean") else {})
            | given
            | {
                "columns": parse_names(self.columns),
                "channels": _parse_channels(self.channels),
                "window": number_or_text(self.window),
                "across": [] if self.across == [""] else parse_names(self.across) or "auto",
            }
        )


@dataclass(frozen=True)
class RefreshFlags:
    """The options of `Index.refresh`."""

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


def build(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A file, folder, glob or URI.")],
    index: Annotated[str | None, typer.Argument(metavar="INDEX", help="The index's folder or URI.")] = None,
    *,
    temporary: Annotated[
        bool, typer.Option("--temporary", help="In place of INDEX: try the build, describe it, keep nothing.")
    ] = False,
    source_flags: SourceFlags,
    build_flags: BuildFlags,
    mode: Annotated[
        str, typer.Option(help="If INDEX exists: create refuses, overwrite replaces it, resume accepts it.")
    ] = "create",
    progress: ProgressOption = None,
    run: RunFlags,
) -> None:
    """Index the series in SOURCE."""
    if temporary == (index is not None):
        raise typer.BadParameter("give either INDEX or --temporary")
    with distindex.build(
        source,
        index,
        **source_flags.arguments() | build_flags.arguments(),
        mode=mode,
        storage_options=run.storage,
        engine=run.engine,
        progress=progress,
    ) as built:
        _show_info(built.info() | ({"uri": None} if temporary else {}), run)


def preview(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A file, folder, glob or URI.")],
    *,
    source_flags: SourceFlags,
    build_flags: BuildFlags,
    run: RunFlags,
) -> None:
    """Show how build would read SOURCE, and build nothing."""
    options = source_flags.arguments() | build_flags.arguments()
    seen = distindex.preview(source, **options, storage_options=run.storage)
    if run.format == Format.table:
        typer.echo(repr(seen))
    else:
        run.show_record(seen.to_dict())


def info(index: IndexArgument, *, version: VersionOption = None, run: RunFlags) -> None:
    """Show an index's settings and sizes, and what was left out of it."""
    _show_info(run.open(index, version=version).info(), run)


def refresh(
    index: IndexArgument, *, refresh_flags: RefreshFlags, progress: ProgressOption = None, run: RunFlags
) -> None:
    """Bring an index up to date with its source."""
    run.show_record(run.open(index, progress=progress).refresh(**refresh_flags.arguments()).to_dict())


def rebuild(
    context: typer.Context,
    index: IndexArgument,
    *,
    source_flags: SourceFlags,
    build_flags: BuildFlags,
    progress: ProgressOption = None,
    run: RunFlags,
) -> None:
    """Build every shard again. Options that are not given stay as the index has them."""

    def is_given(name: str) -> bool:
        origin = context.get_parameter_source("read" if name == "read_options" else name)
        return origin is not None and origin.name != "DEFAULT"

    options = source_flags.arguments() | build_flags.arguments()
    changes = {name: value for name, value in options.items() if is_given(name)}
    changes |= {"normalize": "mean"} if build_flags.remove_mean else {}
    run.show_record(run.open(index, progress=progress).rebuild(**changes).to_dict())


def append(
    index: IndexArgument,
    data: Annotated[list[str], typer.Argument(metavar="DATA...", help="Files, folders, globs or URIs.")],
    *,
    key: Annotated[
        str | None, typer.Option(help="Names this append, so that a second run adds nothing.")
    ] = None,
    read: ReadOption = None,
    progress: ProgressOption = None,
    run: RunFlags,
) -> None:
    """Add series that are not in the index's source."""
    opened = run.open(index, progress=progress)
    run.show_record(
        asdict(opened.append(data if data[1:] else data[0], key=key, read_options=parse_pairs(read)))
    )


def delete(
    index: IndexArgument, *, where: WhereOption = None, progress: ProgressOption = None, run: RunFlags
) -> None:
    """Take the series that pass a filter out of every answer."""
    run.show_record(asdict(run.open(index, progress=progress).delete(where)))


def compact(
    index: IndexArgument,
    *,
    share: Annotated[float, typer.Option(help="Rewrite a shard if more than this share is deleted.")] = 0.5,
    progress: ProgressOption = None,
    run: RunFlags,
) -> None:
    """Write shards again without their deleted series."""
    run.show_record(asdict(run.open(index, progress=progress).compact(share=share)))


def erase(
    index: IndexArgument, *, where: WhereOption = None, progress: ProgressOption = None, run: RunFlags
) -> None:
    """Delete series, expire every older version, and remove all trace of what is gone."""
    run.show_record(asdict(run.open(index, progress=progress).erase(where)))


def _show_info(details: dict[str, Any], run: RunFlags) -> None:
    """Print `Index.info`. A table omits what is empty, and lists only the first skipped rows."""
    if run.format == Format.table:
        details = {name: value for name, value in details.items() if value not in (None, [], {})}
        for name in details.keys() & {"columns", "transforms", "left_out", "set_aside"}:
            details[name] = ", ".join(f"{key}: {value}" for key, value in details[name].items())
        for place, row in enumerate(details.pop("skipped_rows", [])[:10], 1):
            details[f"skipped {place}"] = "{file} row {row} (id {id!r}) {reason}".format(**row)
    run.show_record(details)


def _parse_channels(given: list[str] | None) -> Any:
    found = parse_names(given)
    return (
        {"true": True, "false": None, "": None}.get(found.lower(), found) if isinstance(found, str) else found
    )
