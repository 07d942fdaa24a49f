"""The command that finds anomalies."""

from typing import Annotated

import typer

from distindex.cli.options import (
    CompareFlags,
    IndexArgument,
    OpenFlags,
    OutputFlags,
    ProgressOption,
    RunFlags,
    WhereOption,
    parse_names,
)
from distindex.limits import one_of

_TABLES = {"events": "to_arrow", "scores": "scores", "contributions": "contributions", "remarks": "remarks"}


def anomalies(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many events.")] = 10,
    where: WhereOption = None,
    against: Annotated[
        str, typer.Option(help="What a window is compared with: own, 'own past', all or past.")
    ] = "own",
    length: Annotated[
        list[str] | None, typer.Option(help="The points in a window, or a span such as 6h. Repeatable.")
    ] = None,
    compare: CompareFlags,
    show: Annotated[
        str, typer.Option(help="Which table to give: events, scores, contributions or remarks.")
    ] = "events",
    out: OutputFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the most unusual events, and score every point. No option is needed."""
    table = _TABLES[one_of("--show", show, tuple(_TABLES))]
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        found = opened.anomalies(
            k, where=where, against=against, length=parse_names(length), **compare.arguments()
        )
        out.deliver(getattr(found, table)(), found.plot, run)
