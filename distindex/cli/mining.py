"""The commands that mine an index: discords, motifs and the self-join."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from distindex.cli.options import (
    IndexArgument,
    OpenFlags,
    OutputFlags,
    PlotFlags,
    ProgressOption,
    RunFlags,
    WarpOption,
    number_or_text,
)
from distindex.errors import InputError
from distindex.limits import one_of

_FILE_ENDINGS = (".parquet", ".csv", ".json")


@dataclass(frozen=True)
class MiningFlags:
    """Which series or windows are mined, and which may be their neighbours."""

    where: Annotated[str | None, typer.Option(help='Only these subjects, such as "day = 2026-03-09".')] = None
    among: Annotated[str | None, typer.Option(help="Only these possible neighbours.")] = None
    exclusion: Annotated[
        str | None,
        typer.Option(
            help="Windows this close, in points or a span, are no neighbours. By default a quarter."
        ),
    ] = None
    length: Annotated[str | None, typer.Option(help="The points in a window, or a span such as 6h.")] = None
    skip_flat: Annotated[bool, typer.Option("--skip-flat", help="Leave out constant subjects.")] = False
    flat_range: Annotated[
        float | None, typer.Option(help="Leave out subjects whose values span no more than this.")
    ] = None
    warp: WarpOption = None

    def arguments(self) -> dict[str, Any]:
        given = vars(self) | {"warp": number_or_text(self.warp)}
        flat_range = given.pop("flat_range")
        return given if flat_range is None else given | {"skip_flat": flat_range}


def discords(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many discords.")] = 10,
    mining_flags: MiningFlags,
    out: PlotFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the series or windows that are least like any other."""
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        out.deliver_result(opened.discords(k, **mining_flags.arguments()), run)


def motifs(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many pairs.")] = 10,
    mining_flags: MiningFlags,
    out: PlotFlags,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: RunFlags,
) -> None:
    """Find the most alike pairs of series or windows."""
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        out.deliver_result(opened.motifs(k, **mining_flags.arguments()), run)


def self_join(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours for each.")] = 1,
    mining_flags: MiningFlags,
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
    if is_folder and out.plot:
        raise InputError("--plot needs the whole result, so it does not go with a folder of parts")
    with run.open(index, **vars(open_flags), progress=progress) as opened:
        if out.output is None or not is_folder:
            found = opened.self_join(k, **mining_flags.arguments())
            out.deliver(found.to_arrow(), found.plot, run)
        else:
            run.show_record(
                asdict(opened.self_join(k, **mining_flags.arguments(), output=out.output, mode=mode))
            )
