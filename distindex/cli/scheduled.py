"""The commands that a scheduler runs."""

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
    ReadOption,
    StorageOption,
    VerboseOption,
    VersionOption,
    duration,
    names,
    pairs,
    session,
)
from distindex.cli.output import show_record
from distindex.cli.searching import CacheDir, CacheSize, Exclusion, Where


def reindex(
    index: IndexArgument,
    report: Annotated[
        str | None, typer.Option(help="A path or URI for a JSON report; use the same every night.")
    ] = None,
    retain: Annotated[str, typer.Option(help="As for vacuum.")] = "7d",
    grace: Annotated[str, typer.Option(help="As for vacuum.")] = "1d",
    verify_all: Annotated[bool, typer.Option("--verify-all", help="Verify old shards too.")] = False,
    progress: ProgressOption = None, ray: RayOption = None, format: FormatOption = Format.table,
    storage_option: StorageOption = None, verbose: VerboseOption = False,
) -> None:  # fmt: skip
    """Refresh, verify what is new, and vacuum. A failure stops the steps after it."""
    with session(ray, verbose) as engine:
        from distindex.index.routines.reindex import reindex as run_reindex

        done = run_reindex(
            index, report, retain=duration(retain), grace=duration(grace), verify_all=verify_all,
            storage_options=pairs(storage_option), engine=engine, progress=progress,
        )  # fmt: skip
        show_record(done, format)


def batch_knn(
    index: IndexArgument,
    queries: Annotated[str, typer.Argument(metavar="QUERIES", help="Files with one query in each row.")],
    output: Annotated[str, typer.Argument(metavar="OUTPUT", help="A folder or URI for the results.")],
    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours.")] = 10,
    where: Where = None,
    epsilon: Annotated[float, typer.Option(help="As for knn.")] = 0.0,
    max_leaves: Annotated[int | None, typer.Option(help="As for knn.")] = None,
    exclusion: Exclusion = None,
    values: Annotated[list[str] | None, typer.Option(help="The column(s) of values in QUERIES.")] = None,
    id: Annotated[list[str] | None, typer.Option(help="The column(s) that name a query.")] = None,
    part_size: Annotated[int | None, typer.Option(help="Queries in each file of results.")] = None,
    mode: Annotated[str, typer.Option(help="resume, or overwrite another batch's results.")] = "resume",
    read: ReadOption = None, progress: ProgressOption = None, version: VersionOption = None,
    cache_dir: CacheDir = None, cache_size: CacheSize = None, ray: RayOption = None,
    format: FormatOption = Format.table, storage_option: StorageOption = None, verbose: VerboseOption = False,
) -> None:  # fmt: skip
    """Search for any number of queries, and write Parquet. Run it again to resume."""
    with session(ray, verbose) as engine:
        done = distindex.batch_knn(
            index, queries, output, k=k, where=where, epsilon=epsilon, max_leaves=max_leaves,
            exclusion=exclusion, values=names(values), id=names(id), part_size=part_size, mode=mode,
            version=version, storage_options=pairs(storage_option), read_options=pairs(read), engine=engine,
            cache_dir=cache_dir, cache_size=cache_size, progress=progress,
        )  # fmt: skip
        show_record(asdict(done), format)
