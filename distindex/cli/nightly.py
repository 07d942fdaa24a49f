"""The command for the nightly routine."""

from typing import Annotated

import typer

from distindex.cli.groups import Run
from distindex.cli.indexing import Refreshing
from distindex.cli.options import IndexArgument, ProgressOption
from distindex.cli.versions import Keeping


def reindex(
    index: IndexArgument,
    *,
    report: Annotated[
        str | None, typer.Option(help="A path or URI for a JSON report; use the same every night.")
    ] = None,
    refreshing: Refreshing,
    keeping: Keeping,
    verify_all: Annotated[bool, typer.Option("--verify-all", help="Verify old shards too.")] = False,
    progress: ProgressOption = None,
    run: Run,
) -> None:
    """Refresh, compact, verify what is new, repair, and vacuum. A failure stops the steps after it."""
    from distindex.index.routines.reindex import reindex as run_reindex

    done = run_reindex(
        index,
        report,
        **refreshing.arguments(),
        **keeping.arguments(),
        verify_all=verify_all,
        storage_options=run.storage,
        engine=run.engine,
        progress=progress,
    )
    run.show_record(done)
