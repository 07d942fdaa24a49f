"""The commands that maintain an index: its versions, its integrity, and the nightly routine."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.indexing import RefreshFlags
from distindex.cli.options import IndexArgument, ProgressOption, RunFlags, VersionOption, parse_duration
from distindex.cli.output import say, show

SinceOption = Annotated[int | None, typer.Option(help="Pass over the shards that this version had.")]


@dataclass(frozen=True)
class VacuumFlags:
    """How long a vacuum keeps old versions and uncommitted shards."""

    retain: Annotated[str, typer.Option(help="Keep the versions that were in use this recently.")] = "7d"
    grace: Annotated[str, typer.Option(help="Keep uncommitted shards this recent.")] = "1d"

    def arguments(self) -> dict[str, Any]:
        return {"retain": parse_duration(self.retain), "grace": parse_duration(self.grace)}


def history(index: IndexArgument, *, run: RunFlags) -> None:
    """List an index's versions."""
    from distindex.index.format.catalog import Catalog
    from distindex.index.upkeep.history import history as read_history
    from distindex.store.objects import Store

    # Not through `open`, so that it works when the latest manifest is damaged.
    show(read_history(Catalog(Store(index, run.storage))).to_arrow(), run.format)


def restore(
    index: IndexArgument,
    version: Annotated[int, typer.Argument(metavar="VERSION", help="The version to go back to.")],
    *,
    run: RunFlags,
) -> None:
    """Commit an earlier version's content as a new version."""
    run.show_record({"version": run.open(index, version=version).restore(version), "restored": version})


def verify(
    index: IndexArgument,
    *,
    version: VersionOption = None,
    since: SinceOption = None,
    progress: ProgressOption = None,
    run: RunFlags,
) -> None:
    """Check every object's checksum, and that the bounds hold."""
    run.show_record(asdict(run.open(index, version=version, progress=progress).verify(since=since)))


def repair(
    index: IndexArgument, *, since: SinceOption = None, progress: ProgressOption = None, run: RunFlags
) -> None:
    """Verify the latest version, and build its damaged shards again."""
    run.show_record(asdict(run.open(index, progress=progress).repair(since=since)))


def vacuum(
    index: IndexArgument,
    *,
    vacuum_flags: VacuumFlags,
    dry_run: Annotated[bool, typer.Option(help="Only say what would be deleted.")] = True,
    run: RunFlags,
) -> None:
    """Delete what no retained version needs."""
    done = distindex.vacuum(index, **vacuum_flags.arguments(), dry_run=dry_run, storage_options=run.storage)
    run.show_record(asdict(done))
    if dry_run:
        say("this was a dry run; give --no-dry-run to delete")


def reindex(
    index: IndexArgument,
    *,
    report: Annotated[
        str | None, typer.Option(help="A path or URI for a JSON report; use the same every night.")
    ] = None,
    refresh_flags: RefreshFlags,
    vacuum_flags: VacuumFlags,
    verify_all: Annotated[bool, typer.Option("--verify-all", help="Verify old shards too.")] = False,
    progress: ProgressOption = None,
    run: RunFlags,
) -> None:
    """Refresh, compact, verify what is new, repair, and vacuum. A failure stops the steps after it."""
    from distindex.index.routines.reindex import reindex as run_reindex

    done = run_reindex(
        index,
        report,
        **refresh_flags.arguments(),
        **vacuum_flags.arguments(),
        verify_all=verify_all,
        storage_options=run.storage,
        engine=run.engine,
        progress=progress,
    )
    run.show_record(done)
