"""The commands that mine an index: discords, motifs and the self-join."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from distindex.cli.options import (
    AlikeFlags,
    IndexArgument,
    OpenFlags,
    OutputFlags,
    PlotFlags,
    ProgressOption,
    RunFlags,
)
from distindex.errors import InputError
from distindex.limits import one_of

_FILE_ENDINGS = (".parquet", ".csv", ".json")


@dataclass(frozen=True)
class MiningFlags(AlikeFlags):
    """Which series or windows are mined, and which may be their neighbours."""

    where: Annotated[str | None, typer.Option(help='Only these subjects, such as "day = 2026-03-09".')] = None
    among: Annotated[str | None, typer.Option(help="Only these possible neighbours.")] = None
    against: Annotated[
        str,
        typer.Option(help='The windows that may be neighbours: all, past, own (signal) or "own past".'),
    ] = "all"
    exclusion: Annotated[
        str | None,
        typer.Option(
            help="Windows this close, in points or a span, are no neighbours. By default a quarter."
        ),
    ] = None
    length: Annotated[
        str | None, typer.Option(help="The points in a window, or a span such as 6h; or several, as 1h,6h.")
    ] = None
    skip_flat: Annotated[bool, typer.Option("--skip-flat", help="Leave out constant subjects.")] = False
    flat_range: Annotated[
        float | None, typer.Option(help="Leave out subjects whose values span no more than this.")
    ] = None
    skip_flat_neighbors: Annotated[
        bool, typer.Option("--skip-flat-neighbors", help="Leave out constant neighbours.")
    ] = False
    flat_neighbor_range: Annotated[
        float | None, typer.Option(help="Leave out neighbours whose values span no more than this.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        is_list = self.length is not None and "," in self.length
        return super().arguments() | {
            "where": self.where,
            "among": self.among,
            "against": self.against,
            "exclusion": self.exclusion,
            "length": [one.strip() for one in str(self.length).split(",")] if is_list else self.length,
            "skip_flat": self.skip_flat if self.flat_range is None else self.flat_range,
            "skip_flat_neighbors": (
                self.skip_flat_neighbors if self.flat_neighbor_range is None else self.flat_neighbor_range
            ),
        }


ContributionsOption = Annotated[
    bool, typer.Option("--contributions", help="Add each channel's share of the squared distance.")
]


def _with_shares(found: Any) -> Any:
    """Return a result's table, with a column ``share_NAME`` for each compared channel."""
    table, parts = found.to_arrow(), found.contributions()
    names = parts["channel"].unique().to_pylist()
    for at, name in enumerate(names):
        column = f"share_{name}"
        while column in table.column_names:
            column += "_"
        table = table.append_column(column, parts["share"][at :: len(names)])
    return table


def _deliver(found: Any, contributions: bool, out: PlotFlags, run: RunFlags) -> None:
    options = out.plot_options()  # which checks them, even with no --plot
    out.deliver(
        _with_shares(found) if contributions else found.to_arrow(), lambda: found.plot(**options), run
    )


def discords(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many discords.")] = 10,
    nth: Annotated[int, typer.Option(help="Rank by this neighbour, so that a repeated fault is found.")] = 1,
    mining_flags: MiningFlags,
    contributions: ContributionsOption = False,
    out: PlotFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the series or windows that are least like any other."""
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        found = opened.discords(k, nth=nth, **mining_flags.arguments())
        _deliver(found, contributions, out, run)


def motifs(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many pairs.")] = 10,
    mining_flags: MiningFlags,
    contributions: ContributionsOption = False,
    out: PlotFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the most alike pairs of series or windows."""
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        found = opened.motifs(k, **mining_flags.arguments())
        _deliver(found, contributions, out, run)


def self_join(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours for each.")] = 1,
    mining_flags: MiningFlags,
    contributions: ContributionsOption = False,
    mode: Annotated[str, typer.Option(help="resume, or overwrite another run's parts.")] = "resume",
    out: OutputFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the nearest neighbours of every series or window.

    An --output that is no .parquet, .csv or .json file is a folder for Parquet parts. That takes a result of
    any size, and resumes when it is run again.
    """
    one_of("mode", mode, ("resume", "overwrite"))
    is_folder = out.output is not None and not out.output.lower().endswith(_FILE_ENDINGS)
    if is_folder and (out.plot or contributions):
        flag = "--plot" if out.plot else "--contributions"
        raise InputError(f"{flag} needs the whole result, so it does not go with a folder of parts")
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        if out.output is None or not is_folder:
            found = opened.self_join(k, **mining_flags.arguments())
            out.deliver(_with_shares(found) if contributions else found.to_arrow(), found.plot, run)
        else:
            run.show_record(
                asdict(opened.self_join(k, **mining_flags.arguments(), output=out.output, mode=mode))
            )
