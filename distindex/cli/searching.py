"""The commands that query an index."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.groups import Drawing, Nearest, Opening, Output, Run
from distindex.cli.options import (
    ExclusionOption,
    Format,
    IndexArgument,
    ProgressOption,
    ReadOption,
    WarpOption,
    WhereOption,
    names,
    number_or_text,
    pairs,
    say,
)
from distindex.display import BAR_KEY, bars, counted
from distindex.errors import AmbiguousIdError, InputError

Radius = Annotated[float, typer.Option("--radius", "-r", help="The greatest distance, inclusive.")]


def _naming(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Naming the query")


Values = Annotated[list[str] | None, _naming("The column(s) of values in QUERIES.")]
Layout = Annotated[str | None, _naming("How QUERIES holds them: list, wide, long or columns.")]


@dataclass(frozen=True)
class Asking:
    """The index, and the queries: a file of them, or one of its own series."""

    index: IndexArgument
    queries: Annotated[
        str | None, typer.Argument(metavar="[QUERIES]", help="A file, folder or URI of queries.")
    ] = None
    id: Annotated[str | None, _naming("Query by a stored series.")] = None
    start: Annotated[str | None, _naming("With --id, the point or time at which its window starts.")] = None
    id_where: Annotated[str | None, _naming("Narrow --id by this filter, without filtering the search.")] = (
        None
    )
    layout: Layout = None
    values: Values = None
    read: ReadOption = None

    @contextmanager
    def opened(
        self, opening: Opening, where: str | None, run: Run, progress: bool | None = None
    ) -> Iterator[tuple["distindex.Index", Any]]:
        if (self.queries is None) == (self.id is None):
            raise InputError("give either a file of QUERIES or --id")
        if self.id is None and (self.start is not None or self.id_where):
            raise InputError("--start and --id-where go with --id")
        with run.open(self.index, **vars(opening), progress=progress) as index:
            yield index, self._from_file(index) if self.id is None else self._stored(index, where)

    def _from_file(self, index: "distindex.Index") -> Any:
        return index.read_queries(
            self.queries,
            layout=self.layout,
            values=names(self.values),
            read_options=pairs(self.read),
            with_ids=True,
        )

    def _stored(self, index: "distindex.Index", where: str | None) -> Any:
        if self.start is None and "windows" in index.info():
            raise InputError("this is an index of windows, so --id needs --start")
        try:
            return index.get(self.id, where=self.id_where, start=self.start)
        except AmbiguousIdError:
            if where is None or self.id_where is not None:
                raise
            return index.get(self.id, where=where, start=self.start)


def _deliver(found: "distindex.Neighbors", output: Output, drawing: Drawing, run: Run) -> None:
    output.deliver(found.to_arrow(), drawing.of(found), run)
    if run.verbose:
        say(", ".join(f"{name} {value:,}" for name, value in asdict(found.stats).items()))


def knn(
    asking: Asking,
    *,
    nearest: Nearest,
    out: Output,
    drawing: Drawing,
    progress: ProgressOption = None,
    opening: Opening,
    run: Run,
) -> None:
    """Find the k nearest series to each query."""
    with asking.opened(opening, nearest.where, run, progress) as (index, queries):
        found = index.knn(queries, **nearest.arguments())
        _deliver(found, out, drawing, run)
        if not found.exact:
            say("this result is approximate")


def similar(
    index: IndexArgument,
    id: Annotated[str, typer.Argument(metavar="ID", help="A stored series.")],
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours.")] = 10,
    start: Annotated[str | None, _naming("The point or time at which its window starts.")] = None,
    length: Annotated[int | None, _naming("The points in its window, if not the index's.")] = None,
    id_where: Annotated[
        str | None, _naming("Narrow ID by this filter, without filtering the search.")
    ] = None,
    where: WhereOption = None,
    exclusion: ExclusionOption = None,
    warp: WarpOption = None,
    out: Output,
    drawing: Drawing,
    progress: ProgressOption = None,
    opening: Opening,
    run: Run,
) -> None:
    """Find the k nearest to a stored series or window, without itself."""
    naming: dict[str, Any] = {"start": start, "length": length, "id_where": id_where}
    with run.open(index, **vars(opening), progress=progress) as opened:
        found = opened.similar(id, k, where=where, exclusion=exclusion, warp=number_or_text(warp), **naming)
        _deliver(found, out, drawing, run)


def within(
    asking: Asking,
    *,
    radius: Radius,
    where: WhereOption = None,
    exclusion: ExclusionOption = None,
    warp: WarpOption = None,
    stream: Annotated[
        bool, typer.Option("--stream", help="Write a .parquet --output as found: any size, but unranked.")
    ] = False,
    out: Output,
    drawing: Drawing,
    progress: ProgressOption = None,
    opening: Opening,
    run: Run,
) -> None:
    """Find every series within a radius of each query."""
    options = {"where": where, "warp": number_or_text(warp)}
    with asking.opened(opening, where, run, progress) as (index, queries):
        if not stream:
            _deliver(index.within(queries, radius, exclusion=exclusion or 0, **options), out, drawing, run)
        elif out.output and out.output.lower().endswith(".parquet") and not out.plot and not exclusion:
            rows = index.write_within(queries, radius, out.output, **options)
            say(f"wrote {counted(rows, 'row')} to {out.output}")
        else:
            raise InputError(
                "--stream needs a .parquet --output, and goes with neither --plot nor --exclusion"
            )


def count(
    asking: Asking,
    *,
    radius: Radius,
    where: WhereOption = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Read the series that the bounds leave open.")
    ] = False,
    opening: Opening,
    run: Run,
) -> None:
    """Bound how many series lie within a radius of one query."""
    with asking.opened(opening, where, run) as (index, query):
        found = index.count(query, radius, where=where, exact=exact)
        run.show_record({"lower": found.lower, "estimate": found.estimate, "upper": found.upper})


def _bins(text: str) -> Any:
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise InputError(f"--bins takes a number, or edges such as 0,2,5; not {text!r:.40}") from None


def _with_bars(found: "distindex.Histogram") -> Any:
    """The table with a bar for each bin: solid as far as is certain, shaded as far as is possible."""
    from distindex.arrays import strings, to_arrow

    table = found.to_arrow().set_column(3, "estimate", to_arrow(found.estimate.round().astype("int64")))
    return table.append_column(BAR_KEY, strings(bars(found.lower, found.estimate, found.upper)))


def histogram(
    asking: Asking,
    *,
    bins: Annotated[str, typer.Option(help="How many, or their edges such as 0,2,5.")] = "50",
    where: WhereOption = None,
    method: Annotated[str, typer.Option(help="codes, tree or exact.")] = "codes",
    level: Annotated[float, typer.Option(help="For tree: the share of its height to use.")] = 1.0,
    quantile: Annotated[
        list[float] | None, typer.Option(help="Print instead the radius that holds this share. Repeatable.")
    ] = None,
    out: Output,
    opening: Opening,
    run: Run,
) -> None:
    """Show how far one query is from everything, with guaranteed bounds."""
    import pyarrow as pa

    with asking.opened(opening, where, run) as (index, query):
        found = index.histogram(query, _bins(bins), where=where, method=method, level=level)
    if quantile:
        table = pa.Table.from_pylist(
            [{"share": share, **found.quantile(share)._asdict()} for share in quantile]
        )
    elif run.format == Format.table and out.output is None:
        table = _with_bars(found)
    else:
        table = found.to_arrow()
    out.deliver(table, found.plot, run)


def batch_knn(
    index: IndexArgument,
    queries: Annotated[str, typer.Argument(metavar="QUERIES", help="A file, folder or URI of queries.")],
    output: Annotated[str, typer.Argument(metavar="OUTPUT", help="A folder or URI for the results.")],
    *,
    nearest: Nearest,
    layout: Layout = None,
    values: Values = None,
    id: Annotated[list[str] | None, _naming("The column(s) that name a query.")] = None,
    part_size: Annotated[int | None, typer.Option(help="Queries in each file of results.")] = None,
    mode: Annotated[str, typer.Option(help="resume, or overwrite another batch's results.")] = "resume",
    read: ReadOption = None,
    progress: ProgressOption = None,
    opening: Opening,
    run: Run,
) -> None:
    """Search for any number of queries, and write Parquet. Run it again to resume."""
    done = distindex.batch_knn(
        index,
        queries,
        output,
        **nearest.arguments(),
        layout=layout,
        values=names(values),
        id=names(id),
        part_size=part_size,
        mode=mode,
        **vars(opening),
        storage_options=run.storage,
        read_options=pairs(read),
        engine=run.engine,
        progress=progress,
    )
    run.show_record(asdict(done))
