"""Options that several commands take, each declared once as a field of a group.

A command names a group as the type of one parameter, and `command` spreads it into its options for Typer.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import partial, wraps
from typing import Annotated, Any

import typer

import distindex
from distindex.cli import options
from distindex.cli.options import Format, names, number_or_text, pairs, session
from distindex.cli.output import save_plot, show, show_record


@dataclass(frozen=True)
class Run:
    """Where a command runs, and how it talks. A command that takes this runs inside its `session`."""

    ray: options.RayOption = None
    format: options.FormatOption = Format.table
    storage_option: options.StorageOption = None
    verbose: options.VerboseOption = False

    @property
    def engine(self) -> str:
        return "ray" if self.ray else "local"

    @property
    def storage(self) -> dict[str, Any] | None:
        return pairs(self.storage_option)

    def open(self, index: str, **others: Any) -> "distindex.Index":
        return distindex.open(index, storage_options=self.storage, engine=self.engine, **others)

    def show_record(self, record: dict[str, Any]) -> None:
        show_record(record, self.format)


@dataclass(frozen=True)
class Output:
    """Where a result goes, if not to the terminal."""

    output: Annotated[
        str | None, typer.Option("--output", "-o", help="Write the result to a .parquet, .csv or .json file.")
    ] = None
    plot: Annotated[
        str | None, typer.Option("--plot", help="Draw the result to a .png, .svg or .pdf file.")
    ] = None

    def deliver(self, table: Any, draw: Callable[[], Any], run: Run) -> None:
        show(table, run.format, self.output, run.storage)
        if self.plot:
            save_plot(draw(), self.plot, run.storage)


@dataclass(frozen=True)
class Drawing:
    """The fields are options of a result's `plot`."""

    view: Annotated[
        str | None, typer.Option(help="What --plot shows: overlay, timeline or, for matches, alignment.")
    ] = None
    units: Annotated[str, typer.Option(help="For --plot: compared, or original.")] = "compared"

    def of(self, result: Any) -> Callable[[], Any]:
        return partial(
            result.plot, **{name: value for name, value in vars(self).items() if value is not None}
        )


@dataclass(frozen=True)
class Opening:
    """How an index is opened for searching. The fields are options of `distindex.open`."""

    version: options.VersionOption = None
    cache_dir: Annotated[str | None, typer.Option(help="Where copies of a remote index are kept.")] = None
    cache_size: Annotated[str | None, typer.Option(help="The most that they may take, such as 2GB.")] = None
    memory: Annotated[str | None, typer.Option(help="The most that a worker keeps, such as 500MB.")] = None


@dataclass(frozen=True)
class Nearest:
    """The fields are options of `Index.knn`."""

    k: Annotated[int, typer.Option("-k", "--k", help="How many neighbours.")] = 10
    where: options.WhereOption = None
    epsilon: Annotated[
        float, typer.Option(help="Accept distances up to 1 + epsilon times the true ones.")
    ] = 0.0
    max_leaves: Annotated[int | None, typer.Option(help="Search only this many leaves.")] = None
    exclusion: options.ExclusionOption = None
    warp: options.WarpOption = None

    def arguments(self) -> dict[str, Any]:
        return vars(self) | {"warp": number_or_text(self.warp)}


def _reading(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Reading the series")


@dataclass(frozen=True)
class Reading:
    """How a source holds its series."""

    values: Annotated[list[str] | None, _reading("The column of values; repeat it, or write t0:t99.")] = None
    id: Annotated[list[str] | None, _reading("The column that names a series. Repeatable.")] = None
    time: Annotated[str | None, _reading("In a long table, the column that orders a series.")] = None
    stride: Annotated[int, _reading("The step between windows.")] = 1
    normalize: Annotated[bool, _reading("Z-normalise series and queries.")] = True
    on_bad: Annotated[str, _reading("For a bad row: error, or skip and report.")] = "error"
    duplicates: Annotated[str, _reading("For a repeated time: error, first, last or mean.")] = "error"
    resample: Annotated[str | None, _reading("A length, or the step of a time grid such as 5min.")] = None
    fill: Annotated[str | None, _reading("For missing values: linear, previous or a number.")] = None
    max_gap: Annotated[str | None, _reading("The longest time between readings that a window spans.")] = None
    read: options.ReadOption = None

    def arguments(self) -> dict[str, Any]:
        """As the library's functions take them."""
        given = vars(self) | {
            "values": names(self.values),
            "id": names(self.id),
            "resample": number_or_text(self.resample),
            "fill": number_or_text(self.fill),
            "max_gap": number_or_text(self.max_gap),
        }
        given["read_options"] = pairs(given.pop("read"))
        return given


def command(function: Callable[..., None]) -> Callable[..., None]:
    """`function` as Typer should see it, with the fields of its groups in place of the groups."""
    groups: dict[str, type] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(function)
    def spread(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(field) for field in inspect.get_annotations(group)})
        run: Run = given["run"]
        with session(run.ray, run.verbose):
            function(**given)

    spread.__dict__["__signature__"] = inspect.Signature(
        [one.replace(kind=one.KEYWORD_ONLY) for one in parameters]
    )
    spread.__annotations__ = {one.name: one.annotation for one in parameters}
    return spread
