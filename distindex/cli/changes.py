"""The commands that change an index without its source."""

from dataclasses import asdict
from typing import Annotated

import typer

from distindex.cli.groups import Run
from distindex.cli.options import IndexArgument, ProgressOption, ReadOption, WhereOption, pairs


def append(
    index: IndexArgument,
    data: Annotated[list[str], typer.Argument(metavar="DATA...", help="Files, folders, globs or URIs.")],
    *,
    key: Annotated[
        str | None, typer.Option(help="Names this append, so that a second run adds nothing.")
    ] = None,
    read: ReadOption = None,
    progress: ProgressOption = None,
    run: Run,
) -> None:
    """Add series that are not in the index's source."""
    opened = run.open(index, progress=progress)
    run.show_record(asdict(opened.append(data if data[1:] else data[0], key=key, read_options=pairs(read))))


def delete(
    index: IndexArgument, *, where: WhereOption = None, progress: ProgressOption = None, run: Run
) -> None:
    """Take the series that pass a filter out of every answer."""
    run.show_record(asdict(run.open(index, progress=progress).delete(where)))


def compact(
    index: IndexArgument,
    *,
    share: Annotated[float, typer.Option(help="Rewrite a shard if more than this share is deleted.")] = 0.5,
    progress: ProgressOption = None,
    run: Run,
) -> None:
    """Write shards again without their deleted series."""
    run.show_record(asdict(run.open(index, progress=progress).compact(share=share)))


def erase(
    index: IndexArgument, *, where: WhereOption = None, progress: ProgressOption = None, run: Run
) -> None:
    """Delete series, expire every older version, and remove all trace of what is gone."""
    run.show_record(asdict(run.open(index, progress=progress).erase(where)))
