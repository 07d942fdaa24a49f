"""The commands that query an index."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.options import (
    Format,
    FormatOption,
    IndexArgument,
    OutputOption,
    PlotOption,
    ProgressOption,
    RayOption,
    ReadOption,
    StorageOption,
    VerboseOption,
    VersionOption,
    names,
    pairs,
    say,
    session,
)
from distindex.cli.output import save_plot, show, show_record
from distindex.errors import AmbiguousIdError, InputError

_PANEL = "Naming the query"
Queries = Annotated[str | None, typer.Argument(metavar="[QUERIES]", help="A file, folder or URI of queries.")]
Id = Annotated[str | None, typer.Option("--id", help="Query by a stored series.", rich_help_panel=_PANEL)]
Start = Annotated[
    int | None, typer.Option(help="With --id, where its window starts.", rich_help_panel=_PANEL)
]
IdWhere = Annotated[
    str | None,
    typer.Option(help="Narrow --id by this filter, without filtering the search.", rich_help_panel=_PANEL),
]
Values = Annotated[
    list[str] | None, typer.Option(help="The column(s) of values in QUERIES.", rich_help_panel=_PANEL)
]
Where = Annotated[str | None, typer.Option(help='A filter, such as "site = oslo and day >= 3".')]
Radius = Annotated[float, typer.Option("--radius", "-r", help="The greatest distance, inclusive.")]
Exclusion = Annotated[int | None, typer.Option(help="Leave out windows this close to a better match.")]
CacheDir = Annotated[str | None, typer.Option(help="Where copies of a remote index are kept.")]
CacheSize = Annotated[str | None, typer.Option(help="The most that they may take, such as 2GB.")]

_BAR = 40


def _stored_query(index: distindex.Index, given: dict[str, Any]) -> Any:
    if given["start"] is None and "windows" in index.info():
        raise InputError("this is an index of windows, so --id needs --start")
    try:
        return index.get(given["id"], where=given["id_where"], start=given["start"])
    except AmbiguousIdError:
        if given["where"] is None or given["id_where"] is not None:
            raise
        return index.get(given["id"], where=given["where"], start=given["start"])


@contextmanager
def _opened(context: typer.Context) -> Iterator[tuple[distindex.Index, Any]]:
    """The index and the queries that the options shared by these commands name."""
    given = context.params
    with session(given["ray"], given["verbose"]) as engine:
        if (given["queries"] is None) == (given["id"] is None):
            raise InputError("give either a file of QUERIES or --id")
        if given["id"] is None and (given["start"] is not None or given["id_where"]):
            raise InputError("--start and --id-where go with --id")
        settings = {name: given.get(name) for name in ("version", "cache_dir", "cache_size", "progress")}
        storage = pairs(given["storage_option"])
        with distindex.open(given["index"], storage_options=storage, engine=engine, **settings) as index:
            if given["id"] is not None:
                yield index, _stored_query(index, given)
            else:
                options = pairs(given["read"])
                yield (
                    index,
                    index.read_queries(given["queries"], values=names(given["values"]), read_options=options),
                )


def _render(result: Any, context: typer.Context) -> None:
    given, storage = context.params, pairs(context.params["storage_option"])
    show(result.to_arrow(), Format(given["format"]), given["output"], storage)
    if given["plot"]:
        save_plot(result.plot(), given["plot"], storage)
    if given["verbose"]:
        say(", ".join(f"{name} {value:,}" for name, value in asdict(result.stats).items()))


def knn(
    context: typer.Context,
    index: IndexArgument,
    queries: Queries = None,
    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours.")] = 10,
    where: Where = None,
    epsilon: Annotated[
        float, typer.Option(help="Accept distances up to 1 + epsilon times the true ones.")
    ] = 0.0,
    max_leaves: Annotated[int | None, typer.Option(help="Search only this many leaves.")] = None,
    exclusion: Exclusion = None,
    id: Id = None,
    start: Start = None,
    id_where: IdWhere = None,
    values: Values = None,
    read: ReadOption = None,
    output: OutputOption = None,
    plot: PlotOption = None,
    progress: ProgressOption = None,
    version: VersionOption = None,
    cache_dir: CacheDir = None,
    cache_size: CacheSize = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Find the k nearest series to each query."""
    with _opened(context) as (opened, asked):
        found = opened.knn(asked, k, where=where, epsilon=epsilon, max_leaves=max_leaves, exclusion=exclusion)
        _render(found, context)
        if not found.exact:
            say("this result is approximate")


def within(
    context: typer.Context,
    index: IndexArgument,
    radius: Radius,
    queries: Queries = None,
    where: Where = None,
    exclusion: Exclusion = None,
    stream: Annotated[
        bool, typer.Option("--stream", help="Write a .parquet --output as found: any size, but unranked.")
    ] = False,
    id: Id = None,
    start: Start = None,
    id_where: IdWhere = None,
    values: Values = None,
    read: ReadOption = None,
    output: OutputOption = None,
    plot: PlotOption = None,
    progress: ProgressOption = None,
    version: VersionOption = None,
    cache_dir: CacheDir = None,
    cache_size: CacheSize = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Find every series within a radius of each query."""
    with _opened(context) as (opened, asked):
        if not stream:
            _render(opened.within(asked, radius, where=where, exclusion=exclusion or 0), context)
        elif output and output.lower().endswith(".parquet") and not plot and not exclusion:
            say(f"wrote {opened.write_within(asked, radius, output, where=where):,} rows to {output}")
        else:
            raise InputError(
                "--stream needs a .parquet --output, and goes with neither --plot nor --exclusion"
            )


def count(
    context: typer.Context,
    index: IndexArgument,
    radius: Radius,
    queries: Queries = None,
    where: Where = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Read the series that the bounds leave open.")
    ] = False,
    id: Id = None,
    start: Start = None,
    id_where: IdWhere = None,
    values: Values = None,
    read: ReadOption = None,
    version: VersionOption = None,
    cache_dir: CacheDir = None,
    cache_size: CacheSize = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Bound how many series lie within a radius of one query."""
    with _opened(context) as (opened, asked):
        found = opened.count(asked, radius, where=where, exact=exact)
        show_record({"lower": found.lower, "estimate": found.estimate, "upper": found.upper}, format)


def _bins(text: str) -> Any:
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise InputError(f"--bins takes a number, or edges such as 0,2,5; not {text!r:.40}") from None


def _with_bars(found: distindex.Histogram) -> Any:
    """The table with a bar for each bin: solid as far as is certain, shaded as far as is possible."""
    from distindex.tables.buffers import strings, to_arrow

    scale = _BAR / max(1, found.upper.max())
    bars = [
        ("█" * round(low * scale)).ljust(round(middle * scale), "▓").ljust(round(high * scale), "░")
        for low, middle, high in zip(found.lower, found.estimate, found.upper, strict=True)
    ]
    table = found.to_arrow().set_column(3, "estimate", to_arrow(found.estimate.round().astype("int64")))
    return table.append_column("█ certain  ▓ estimated  ░ possible", strings(bars))


def histogram(
    context: typer.Context,
    index: IndexArgument,
    queries: Queries = None,
    bins: Annotated[str, typer.Option(help="How many, or their edges such as 0,2,5.")] = "50",
    where: Where = None,
    method: Annotated[str, typer.Option(help="codes, tree or exact.")] = "codes",
    level: Annotated[float, typer.Option(help="For tree: the share of its height to use.")] = 1.0,
    quantile: Annotated[
        list[float] | None, typer.Option(help="Print instead the radius that holds this share. Repeatable.")
    ] = None,
    id: Id = None,
    start: Start = None,
    id_where: IdWhere = None,
    values: Values = None,
    read: ReadOption = None,
    output: OutputOption = None,
    plot: PlotOption = None,
    version: VersionOption = None,
    cache_dir: CacheDir = None,
    cache_size: CacheSize = None,
    ray: RayOption = None,
    format: FormatOption = Format.table,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Show how far one query is from everything, with guaranteed bounds."""
    with _opened(context) as (opened, asked):
        import pyarrow as pa

        found = opened.histogram(asked, _bins(bins), where=where, method=method, level=level)
        if quantile:
            table = pa.Table.from_pylist(
                [{"share": share, **found.quantile(share)._asdict()} for share in quantile]
            )
        else:
            table = _with_bars(found) if format == Format.table and output is None else found.to_arrow()
        show(table, format, output, pairs(storage_option))
        if plot:
            save_plot(found.plot(), plot, pairs(storage_option))
