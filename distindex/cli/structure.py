"""The commands about one signal: what moved with it, its periods, where it changes, and how it drifts."""

from typing import Annotated, Any

import typer

from distindex.cli.options import IndexArgument, OpenFlags, ProgressOption, RunFlags, WhereOption
from distindex.cli.output import show

IdArgument = Annotated[str, typer.Argument(metavar="ID", help="A stored signal.")]
IdWhereOption = Annotated[str | None, typer.Option(help="Narrow ID by this filter, if it fits several.")]
LengthOption = Annotated[str | None, typer.Option(help="The points in a window, or a span such as 6h.")]
OutputOption = Annotated[
    str | None, typer.Option("--output", "-o", help="Write the result to a .parquet, .csv or .json file.")
]


def correlated(
    index: IndexArgument,
    id: Annotated[str, typer.Argument(metavar="ID", help="A stored signal or series.")],
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many others.")] = 10,
    start: Annotated[str | None, typer.Option(help="The point or time at which the span starts.")] = None,
    length: Annotated[str | None, typer.Option(help="The points in the span, or such as 1d.")] = None,
    lag: Annotated[str, typer.Option(help="The longest lag either way, in points or such as 1h.")] = "0",
    sign: Annotated[str, typer.Option(help="positive, negative or both.")] = "positive",
    on: Annotated[str, typer.Option(help="values, changes or returns.")] = "values",
    where: WhereOption = None,
    id_where: IdWhereOption = None,
    channel: Annotated[str | None, typer.Option(help="The channel to compare, if there are several.")] = None,
    overlap: Annotated[float, typer.Option(help="The least share of the span that another must have.")] = 0.5,
    output: OutputOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the signals that moved with one over the same span of time, and at what lag."""
    span: dict[str, Any] = {"start": start, "length": length, "id_where": id_where, "channel": channel}
    with run.open(index, **vars(open_flags)) as opened:
        found = opened.correlated(id, k, lag=lag, sign=sign, on=on, where=where, overlap=overlap, **span)
        show(found, run.format, output, run.storage)


def suggest_length(
    index: IndexArgument,
    id: Annotated[str | None, typer.Argument(metavar="[ID]", help="A signal; by default a sample.")] = None,
    *,
    id_where: IdWhereOption = None,
    output: OutputOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """List likely lengths for mining: the periods at which signals repeat."""
    with run.open(index, **vars(open_flags)) as opened:
        show(opened.suggest_length(id, id_where=id_where), run.format, output, run.storage)


def segments(
    index: IndexArgument,
    id: IdArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many segments.")] = 2,
    length: LengthOption = None,
    id_where: IdWhereOption = None,
    output: OutputOption = None,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the k - 1 places at which a signal's behaviour changes."""
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        show(opened.segments(id, k, length=length, id_where=id_where), run.format, output, run.storage)


def chains(
    index: IndexArgument,
    id: IdArgument,
    *,
    length: LengthOption = None,
    id_where: IdWhereOption = None,
    output: OutputOption = None,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the longest chain of a signal's windows in which each drifts a little from the one before."""
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        show(opened.chains(id, length=length, id_where=id_where), run.format, output, run.storage)
