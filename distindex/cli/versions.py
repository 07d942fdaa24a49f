"""The commands that look after an index's versions."""

from dataclasses import asdict
from typing import Annotated

import typer

import distindex
from distindex.cli.options import (
    Format,
    FormatOption,
    IndexArgument,
    ProgressOption,
    RayOption,
    StorageOption,
    VerboseOption,
    VersionOption,
    duration,
    pairs,
    say,
    session,
)
from distindex.cli.output import show, show_record


def history(
    index: IndexArgument,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """List an index's versions."""
    with session(ray, verbose):
        from distindex.index.format.catalog import Catalog
        from distindex.index.upkeep.history import history as read_history
        from distindex.store.objects import Store

        # Not through `open`, so that it works when the latest manifest is damaged.
        show(read_history(Catalog(Store(index, pairs(storage_option)))).to_arrow(), format)


def restore(
    index: IndexArgument,
    version: Annotated[int, typer.Argument(metavar="VERSION", help="The version to go back to.")],
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Commit an earlier version's content as a new version."""
    with session(ray, verbose) as engine:
        opened = distindex.open(index, version=version, storage_options=pairs(storage_option), engine=engine)
        show_record({"version": opened.restore(version), "restored": version}, format)


def verify(
    index: IndexArgument,
    version: VersionOption = None,
    since: Annotated[int | None, typer.Option(help="Pass over the shards that this version had.")] = None,
    progress: ProgressOption = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Check every object's checksum, and that the bounds hold."""
    with session(ray, verbose) as engine:
        options = pairs(storage_option)
        opened = distindex.open(
            index, version=version, storage_options=options, engine=engine, progress=progress
        )
        show_record(asdict(opened.verify(since=since)), format)


def vacuum(
    index: IndexArgument,
    retain: Annotated[str, typer.Option(help="Keep the versions that were in use this recently.")] = "7d",
    grace: Annotated[str, typer.Option(help="Keep uncommitted shards this recent.")] = "1d",
    dry_run: Annotated[bool, typer.Option(help="Only say what would be deleted.")] = True,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Delete what no retained version needs."""
    with session(ray, verbose) as engine:
        opened = distindex.open(index, storage_options=pairs(storage_option), engine=engine)
        show_record(
            asdict(opened.vacuum(retain=duration(retain), grace=duration(grace), dry_run=dry_run)), format
        )
        if dry_run:
            say("this was a dry run; give --no-dry-run to delete")
