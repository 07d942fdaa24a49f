"""The commands that look after an index's versions."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.groups import Run
from distindex.cli.options import IndexArgument, ProgressOption, VersionOption, duration, say
from distindex.cli.output import show

Since = Annotated[int | None, typer.Option(help="Pass over the shards that this version had.")]


@dataclass(frozen=True)
class Keeping:
    """What a vacuum spares."""

    retain: Annotated[str, typer.Option(help="Keep the versions that were in use this recently.")] = "7d"
    grace: Annotated[str, typer.Option(help="Keep uncommitted shards this recent.")] = "1d"

    def arguments(self) -> dict[str, Any]:
        return {"retain": duration(self.retain), "grace": duration(self.grace)}


def history(index: IndexArgument, *, run: Run) -> None:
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
    run: Run,
) -> None:
    """Commit an earlier version's content as a new version."""
    run.show_record({"version": run.open(index, version=version).restore(version), "restored": version})


def verify(
    index: IndexArgument,
    *,
    version: VersionOption = None,
    since: Since = None,
    progress: ProgressOption = None,
    run: Run,
) -> None:
    """Check every object's checksum, and that the bounds hold."""
    run.show_record(asdict(run.open(index, version=version, progress=progress).verify(since=since)))


def repair(index: IndexArgument, *, since: Since = None, progress: ProgressOption = None, run: Run) -> None:
    """Verify the latest version, and build its damaged shards again."""
    run.show_record(asdict(run.open(index, progress=progress).repair(since=since)))


def vacuum(
    index: IndexArgument,
    *,
    keeping: Keeping,
    dry_run: Annotated[bool, typer.Option(help="Only say what would be deleted.")] = True,
    run: Run,
) -> None:
    """Delete what no retained version needs."""
    done = distindex.vacuum(index, **keeping.arguments(), dry_run=dry_run, storage_options=run.storage)
    run.show_record(asdict(done))
    if dry_run:
        say("this was a dry run; give --no-dry-run to delete")
