"""``distindex sources``."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from distindex.cli.options import OutputFlags, ReadOption, RunFlags, parse_pairs
from distindex.cli.output import say
from distindex.errors import InputError


class View(StrEnum):
    ranking = "ranking"
    timeline = "timeline"
    alerts = "alerts"
    communities = "communities"
    consensus = "consensus"
    confusion = "confusion"
    wild = "wild"


def _column(help: str) -> Any:
    return typer.Option(metavar="COL", help=help, rich_help_panel="Columns")


def _method(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Method")


def _history(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="History (with --time)")


def sources(
    claims: Annotated[
        list[str], typer.Argument(help="Files, folders, globs or URIs with a row for each claim.")
    ],
    *,
    source: Annotated[str, _column("Who claims.")] = "source",
    key: Annotated[list[str] | None, _column("What about; 'key' by default. Repeatable.")] = None,
    value: Annotated[str, _column("The number or label claimed.")] = "value",
    labels: Annotated[
        bool | None, typer.Option(help="Whether the values are labels; words are.", rich_help_panel="Columns")
    ] = None,
    truth: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="The key columns and the true value, for some keys. Repeatable."),
    ] = None,
    time: Annotated[str | None, _column("When; gives each source a history.")] = None,
    topic: Annotated[str | None, _column("Rank each of its values apart.")] = None,
    agreement: Annotated[str, _method("euclidean, cosine or overlap.")] = "euclidean",
    tolerance: Annotated[float | None, _method("For overlap: the largest difference that agrees.")] = None,
    normalization: Annotated[
        str, _method("column-max, column-sum, row-max, row-sum or none.")
    ] = "column-max",
    damping: Annotated[float, _method("The score of a source that agrees with nobody.")] = 0.5,
    scale: Annotated[str, _method("Divide each key by its spread: auto, key or none.")] = "auto",
    robust: Annotated[bool, _method("Set wild values aside, and discount sources with few claims.")] = True,
    solver: Annotated[str, _method("auto, direct or iterative.")] = "auto",
    period: Annotated[str | None, _history("Group times: 15min, 6h, day, week, month, or a number.")] = None,
    history: Annotated[float, _history("The weight of the past in a score.")] = 0.5,
    window: Annotated[int, _history("How many earlier scores make up the past.")] = 1,
    decay: Annotated[float, _history("The weight of each of them, relative to the next.")] = 0.5,
    state: Annotated[str | None, _history("A folder or URI to continue from and add to.")] = None,
    revise: Annotated[bool, _history("Replace stored periods whose claims have changed.")] = False,
    view: Annotated[View, typer.Option("--show", help="Which table to give.")] = View.ranking,
    method: Annotated[
        str | None, typer.Option(help="For the consensus: weighted, median, mean, or for labels, majority.")
    ] = None,
    top: Annotated[int | None, typer.Option(metavar="K", min=1, help="Only the K best sources.")] = None,
    resamples: Annotated[
        int | None, typer.Option(metavar="N", help="Add a 90% interval for each rank, from N resamples.")
    ] = None,
    block: Annotated[
        int | None, typer.Option(metavar="N", help="Resample runs of N neighbouring keys.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of the resamples.")] = 0,
    out: OutputFlags,
    read: ReadOption = None,
    run: RunFlags,
) -> None:
    """Rank data sources by how well they agree with each other."""
    import pyarrow.compute as pc

    from distindex.sources import rank

    if view != View.ranking and (top is not None or resamples is not None):
        raise InputError(f"--top and --resamples apply to the ranking, not to --show {view}")
    if block is not None and resamples is None:
        raise InputError("--block applies to the resamples; ask for them with --resamples")
    if method is not None and view != View.consensus:
        raise InputError("--method applies to --show consensus")
    ranking = rank(
        claims,
        source=source,
        key=key or "key",
        value=value,
        labels=labels,
        truth=truth[0] if truth and len(truth) == 1 else truth or None,
        time=time,
        topic=topic,
        period=period,
        agreement=agreement,
        tolerance=tolerance,
        normalization=normalization,
        damping=damping,
        history=history,
        window=window,
        decay=decay,
        scale=scale,
        robust=robust,
        solver=solver,
        state=state,
        revise=revise,
        storage_options=run.storage,
        read_options=parse_pairs(read),
        engine=run.engine,
    )
    if ranking.version is not None:
        say(f"the state is at version {ranking.version}")
    if time is not None and view == View.ranking and (active := sum(ranking.alerts()["active"].to_pylist())):
        say(f"warning: sources well below their usual standing: {active:,}; see --show alerts")
    table = {
        View.ranking: lambda: (
            ranking.to_arrow()
            if resamples is None
            else ranking.intervals(resamples=resamples, block=block, seed=seed)
        ),
        View.timeline: lambda: ranking.timeline,
        View.alerts: ranking.alerts,
        View.communities: ranking.communities,
        View.consensus: lambda: ranking.consensus(method=method or "weighted"),
        View.confusion: ranking.confusion,
        View.wild: lambda: ranking.wild,
    }[view]()
    if top is not None:
        table = table.filter(pc.field("rank") <= min(top, len(table)))
    out.deliver(table, ranking.plot, run)
