"""The commands that query an index: its signals, searches, counts and histograms, and batches."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.options import (
    IndexArgument,
    OpenFlags,
    OutputFlags,
    PlotFlags,
    ProgressOption,
    ReadOption,
    RunFlags,
    SearchFlags,
    VersionOption,
    WhereOption,
    number_or_text,
    parse_names,
    parse_pairs,
)
from distindex.cli.output import Format, say, show
from distindex.display import BAR_KEY, bars, counted
from distindex.errors import AmbiguousIdError, InputError
from distindex.limits import one_of

ExclusionOption = Annotated[
    str | None, typer.Option(help="Leave out windows this close to a better match: points, or a span.")
]
RadiusOption = Annotated[float, typer.Option("--radius", "-r", help="The greatest distance, inclusive.")]


def _query_option(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Naming the query")


ValuesOption = Annotated[list[str] | None, _query_option("The column(s) of values in QUERIES.")]
LengthOption = Annotated[
    str | None, _query_option("The points in its window, or a span such as 6h, if not the index's.")
]
LayoutOption = Annotated[str | None, _query_option("How QUERIES holds them: list, wide, long or columns.")]


@dataclass(frozen=True)
class KnnFlags:
    """The options of `Index.knn`, besides those that say what alike means."""

    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours.")] = 10
    where: WhereOption = None
    epsilon: Annotated[
        float, typer.Option(help="Accept distances up to 1 + epsilon times the true ones.")
    ] = 0.0
    max_leaves: Annotated[int | None, typer.Option(help="Search only this many leaves.")] = None
    exclusion: ExclusionOption = None


def _around_option(help: str, **others: Any) -> Any:
    return typer.Option(help=help, rich_help_panel="Around the matches", **others)


@dataclass(frozen=True)
class MatchFlags(PlotFlags):
    """What is shown of a search's result."""

    show: Annotated[str, _around_option("The table: matches, measures, context or forecast.")] = "matches"
    before: Annotated[
        str, _around_option("For context and --plot: the points before a match, or a span.")
    ] = "0"
    after: Annotated[str, _around_option("And those after it. For a forecast, its horizon.")] = "0"

    def deliver_matches(self, found: "distindex.Neighbors", run: RunFlags) -> None:
        around = {"before": number_or_text(self.before), "after": number_or_text(self.after)}
        tables = {
            "matches": found.to_arrow,
            "measures": found.measures,
            "context": lambda: found.context(**around),
            "forecast": lambda: found.forecast(around["after"]),
        }
        if one_of("show", self.show, tuple(tables)) == "forecast" and not around["after"]:
            raise InputError("--show forecast needs --after, its horizon")
        options = self.plot_options() | around
        self.deliver(tables[self.show](), lambda: found.plot(**options), run)
        if run.verbose:
            say(", ".join(f"{name} {value:,}" for name, value in asdict(found.stats).items()))


@dataclass(frozen=True)
class QueryFlags:
    """The index and the queries, which are a file or one of the index's own series."""

    index: IndexArgument
    queries: Annotated[
        str | None, typer.Argument(metavar="[QUERIES]", help="A file, folder or URI of queries.")
    ] = None
    id: Annotated[str | None, _query_option("Query by a stored series.")] = None
    start: Annotated[
        str | None, _query_option("With --id, the point or time at which its window starts.")
    ] = None
    length: LengthOption = None
    id_where: Annotated[
        str | None, _query_option("Narrow --id by this filter, without filtering the search.")
    ] = None
    layout: LayoutOption = None
    values: ValuesOption = None
    read: ReadOption = None

    @contextmanager
    def open(
        self,
        open_flags: OpenFlags,
        alike: SearchFlags,
        where: str | None,
        run: RunFlags,
        progress: bool | None = None,
    ) -> Iterator[tuple["distindex.Index", Any]]:
        """Open the index, and yield it with the queries."""
        if (self.queries is None) == (self.id is None):
            raise InputError("give either a file of QUERIES or --id")
        if self.id is None and (self.start is not None or self.id_where):
            raise InputError("--start and --id-where go with --id")
        if self.id is None and self.length is not None:
            raise InputError("--length goes with --id; a file's queries have their own")

        with run.open(self.index, **vars(open_flags), progress=progress) as index:
            options = {name: alike.arguments()[name] for name in ("channels", "missing")}
            if self.id is None:
                yield index, self._from_file(index, options)
                return
            from distindex.index.query.alike import Alike  # late, so that --help is quick

            stored = self._stored(index, where)
            if options["channels"] is not None:
                stored = stored[
                    list(map(index.channels.index, Alike(**options).weights(index._manifest.settings)))
                ]
            yield index, stored

    def _from_file(self, index: "distindex.Index", options: dict[str, Any]) -> Any:
        return index.read_queries(
            self.queries,
            layout=self.layout,
            values=parse_names(self.values),
            read_options=parse_pairs(self.read),
            with_ids=True,
            **options,
        )

    def _stored(self, index: "distindex.Index", where: str | None) -> Any:
        """Fetch the series of --id. If the id is ambiguous, the search's filter may narrow it."""
        settings = index._manifest.settings
        if self.start is None and settings.windowed and settings.default_length:
            raise InputError("this is an index of windows, so --id needs --start")
        try:
            return index.get(self.id, where=self.id_where, start=self.start, length=self.length)
        except AmbiguousIdError:
            if where is None or self.id_where is not None:
                raise
            return index.get(self.id, where=where, start=self.start, length=self.length)


def signals(
    index: IndexArgument,
    *,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="Write the table to a .parquet, .csv or .json file.")
    ] = None,
    version: VersionOption = None,
    run: RunFlags,
) -> None:
    """List each signal's points, windows, first and last time, step and gaps."""
    with run.open(index, version=version) as opened:
        table = opened.signals()
    show(
        table if (output or "").lower().endswith(".parquet") else _with_spans(table),
        run.format,
        output,
        run.storage,
    )


def _with_spans(table: Any) -> Any:
    """Write a column of steps as options take them, such as ``5min``."""
    import pyarrow as pa

    from distindex.times.spans import shortest_spelling

    if not pa.types.is_duration(table["step"].type):
        return table
    spans = [step and shortest_spelling(step) for step in table["step"].cast(pa.int64()).to_pylist()]
    return table.set_column(table.column_names.index("step"), "step", pa.array(spans, pa.string()))


def knn(
    query_flags: QueryFlags,
    *,
    knn_flags: KnnFlags,
    alike: SearchFlags,
    out: MatchFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the k nearest series to each query."""
    with query_flags.open(open_flags, alike, knn_flags.where, run, progress) as (index, queries):
        found = index.knn(queries, **vars(knn_flags), **alike.arguments())
        out.deliver_matches(found, run)
        if not found.exact:
            say("this result is approximate")


def similar(
    index: IndexArgument,
    id: Annotated[str, typer.Argument(metavar="ID", help="A stored series.")],
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours.")] = 10,
    start: Annotated[str | None, _query_option("The point or time at which its window starts.")] = None,
    length: LengthOption = None,
    id_where: Annotated[
        str | None, _query_option("Narrow ID by this filter, without filtering the search.")
    ] = None,
    where: WhereOption = None,
    exclusion: ExclusionOption = None,
    alike: SearchFlags,
    out: MatchFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the k nearest to a stored series or window, without itself."""
    window: dict[str, Any] = {"start": start, "length": length, "id_where": id_where}
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        found = opened.similar(id, k, where=where, exclusion=exclusion, **alike.arguments(), **window)
        out.deliver_matches(found, run)


def within(
    query_flags: QueryFlags,
    *,
    radius: RadiusOption,
    where: WhereOption = None,
    exclusion: ExclusionOption = None,
    alike: SearchFlags,
    stream: Annotated[
        bool, typer.Option("--stream", help="Write a .parquet --output as found: any size, but unranked.")
    ] = False,
    out: MatchFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find every series within a radius of each query."""
    options = {"where": where, **alike.arguments()}
    with query_flags.open(open_flags, alike, where, run, progress) as (index, queries):
        if not stream:
            out.deliver_matches(index.within(queries, radius, exclusion=exclusion or 0, **options), run)
        elif (
            out.output
            and out.output.lower().endswith(".parquet")
            and not out.plot
            and out.show == "matches"
            and exclusion in (None, "0")
        ):
            rows = index.write_within(queries, radius, out.output, **options)
            say(f"wrote {counted(rows, 'row')} to {out.output}")
        else:
            raise InputError(
                "--stream needs a .parquet --output, and goes with neither --plot nor --exclusion nor --show"
            )


def count(
    query_flags: QueryFlags,
    *,
    radius: RadiusOption,
    where: WhereOption = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Read the series that the bounds leave open.")
    ] = False,
    alike: SearchFlags,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Bound how many series lie within a radius of one query."""
    with query_flags.open(open_flags, alike, where, run) as (index, query):
        found = index.count(query, radius, where=where, exact=exact, **alike.arguments())
        run.show_record({"lower": found.lower, "estimate": found.estimate, "upper": found.upper})


def _parse_bins(text: str) -> Any:
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise InputError(f"--bins takes a number, or edges such as 0,2,5; not {text!r:.40}") from None


def _with_bars(found: "distindex.Histogram") -> Any:
    """Return the histogram's table with a column of text bars."""
    from distindex.arrays import strings, to_arrow

    table = found.to_arrow().set_column(3, "estimate", to_arrow(found.estimate.round().astype("int64")))
    return table.append_column(BAR_KEY, strings(bars(found.lower, found.estimate, found.upper)))


def histogram(
    query_flags: QueryFlags,
    *,
    bins: Annotated[str, typer.Option(help="How many, or their edges such as 0,2,5.")] = "50",
    where: WhereOption = None,
    method: Annotated[str, typer.Option(help="codes, tree or exact.")] = "codes",
    level: Annotated[float, typer.Option(help="For tree: the share of its height to use.")] = 1.0,
    quantile: Annotated[
        list[float] | None, typer.Option(help="Print instead the radius that holds this share. Repeatable.")
    ] = None,
    alike: SearchFlags,
    out: OutputFlags,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Show how far one query is from everything, with guaranteed bounds."""
    import pyarrow as pa

    with query_flags.open(open_flags, alike, where, run) as (index, query):
        found = index.histogram(
            query, _parse_bins(bins), where=where, method=method, level=level, **alike.arguments()
        )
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
    knn_flags: KnnFlags,
    alike: SearchFlags,
    layout: LayoutOption = None,
    values: ValuesOption = None,
    id: Annotated[list[str] | None, _query_option("The column(s) that name a query.")] = None,
    part_size: Annotated[int | None, typer.Option(help="Queries in each file of results.")] = None,
    mode: Annotated[str, typer.Option(help="resume, or overwrite another batch's results.")] = "resume",
    read: ReadOption = None,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Search for any number of queries, and write Parquet. Run it again to resume."""
    done = distindex.batch_knn(
        index,
        queries,
        output,
        **vars(knn_flags),
        **alike.arguments(),
        layout=layout,
        values=parse_names(values),
        id=parse_names(id),
        part_size=part_size,
        mode=mode,
        **vars(open_flags),
        storage_options=run.storage,
        read_options=parse_pairs(read),
        engine=run.engine,
        progress=progress,
    )
    run.show_record(asdict(done))
