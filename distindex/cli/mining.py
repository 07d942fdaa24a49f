"""The commands that mine a whole index."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from distindex.cli.groups import Drawing, Opening, Output, Run
from distindex.cli.options import IndexArgument, ProgressOption
from distindex.errors import InputError

_FILE_ENDINGS = (".parquet", ".csv", ".json")


@dataclass(frozen=True)
class Mining:
    """Which subjects are compared with which."""

    where: Annotated[str | None, typer.Option(help='Only these subjects, such as "day = 2026-03-09".')] = None
    among: Annotated[str | None, typer.Option(help="Only these possible neighbours.")] = None
    exclusion: Annotated[
        int | None,
        typer.Option(
            help="Windows of a signal that start this close are no neighbours. By default a quarter."
        ),
    ] = None
    length: Annotated[int | None, typer.Option(help="The points in a window, if not the index's.")] = None
    skip_flat: Annotated[bool, typer.Option("--skip-flat", help="Leave out constant subjects.")] = False
    flat_range: Annotated[
        float | None, typer.Option(help="Leave out subjects whose values span no more than this.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        given = dict(vars(self))
        flat_range = given.pop("flat_range")
        return given if flat_range is None else given | {"skip_flat": flat_range}


def discords(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many discords.")] = 10,
    mining: Mining,
    out: Output,
    drawing: Drawing,
    progress: ProgressOption = None,
    opening: Opening,
    run: Run,
) -> None:
    """Find the series or windows that are least like any other."""
    with run.open(index, **vars(opening), progress=progress) as opened:
        found = opened.discords(k, **mining.arguments())
        out.deliver(found.to_arrow(), drawing.of(found), run)


def motifs(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many pairs.")] = 10,
    mining: Mining,
    out: Output,
    drawing: Drawing,
    progress: ProgressOption = None,
    opening: Opening,
    run: Run,
) -> None:
    """Find the most alike pairs of series or windows."""
    with run.open(index, **vars(opening), progress=progress) as opened:
        found = opened.motifs(k, **mining.arguments())
        out.deliver(found.to_arrow(), drawing.of(found), run)


def self_join(
    index: IndexArgument,
    *,
    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours for each.")] = 1,
    mining: Mining,
    mode: Annotated[str, typer.Option(help="resume, or overwrite another run's parts.")] = "resume",
    out: Output,
    progress: ProgressOption = None,
    opening: Opening,
    run: Run,
) -> None:
    """Find the nearest neighbours of every series or window.

    An --output that is no .parquet, .csv or .json file is a folder for Parquet parts. That takes a result of
    any size, and resumes when it is run again.
    """
    is_folder = out.output is not None and not out.output.lower().endswith(_FILE_ENDINGS)
    if is_folder and out.plot:
        raise InputError("--plot needs the whole result, so it does not go with a folder of parts")
    with run.open(index, **vars(opening), progress=progress) as opened:
        if out.output is None or not is_folder:
            found = opened.self_join(k, **mining.arguments())
            out.deliver(found.to_arrow(), found.plot, run)
        else:
            run.show_record(asdict(opened.self_join(k, **mining.arguments(), output=out.output, mode=mode)))
