"""The options that several commands share, and the parsing of their values.

Options that go together are the fields of a dataclass, such as `RunFlags`. A command takes such a group as
one parameter, and `expand_groups` shows Typer its fields instead.
"""

import inspect
import json
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, fields, is_dataclass
from datetime import timedelta
from functools import wraps
from typing import Annotated, Any

import typer

import distindex
from distindex.cli.output import Format, save_plot, say, show, show_record
from distindex.errors import DistindexError, InputError
from distindex.limits import one_of

_PANEL = "Shared options"
_VIEWS = ("overlay", "timeline", "alignment")
RayOption = Annotated[
    str | None,
    typer.Option(
        "--ray", metavar="ADDRESS", help="Run on Ray; 'local' starts a private one.", rich_help_panel=_PANEL
    ),
]
FormatOption = Annotated[
    Format, typer.Option("--format", help="How to print results.", rich_help_panel=_PANEL)
]
StorageOption = Annotated[
    list[str] | None,
    typer.Option(
        "--storage-option",
        metavar="KEY=VALUE",
        help="An fsspec option, such as endpoint_url=... Repeatable.",
        rich_help_panel=_PANEL,
    ),
]
VerboseOption = Annotated[
    bool, typer.Option("--verbose", "-v", help="Log more, and show tracebacks.", rich_help_panel=_PANEL)
]
ReadOption = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="KEY=VALUE",
        help="How to read an ambiguous text file, such as encoding=cp1252. Repeatable.",
    ),
]
IndexArgument = Annotated[str, typer.Argument(metavar="INDEX", help="The index's folder or URI.")]
VersionOption = Annotated[int | None, typer.Option("--version", help="Use this version, not the latest.")]
ProgressOption = Annotated[
    bool | None, typer.Option("--progress/--no-progress", help="By default a bar shows only in a terminal.")
]
WarpOption = Annotated[
    str | None,
    typer.Option(help="Allow time warping by so many points, a span such as 1h, or a share such as 0.05."),
]
WhereOption = Annotated[str | None, typer.Option(help='A filter, such as "site = oslo and day >= 3".')]


@dataclass(frozen=True)
class RunFlags:
    """The engine, the storage and the style of output. Every command with groups takes these, as `run`."""

    ray: RayOption = None
    format: FormatOption = Format.table
    storage_option: StorageOption = None
    verbose: VerboseOption = False

    @property
    def engine(self) -> str:
        return "ray" if self.ray else "local"

    @property
    def storage(self) -> dict[str, Any] | None:
        return parse_pairs(self.storage_option)

    def open(self, index: str, **others: Any) -> "distindex.Index":
        return distindex.open(index, storage_options=self.storage, engine=self.engine, **others)

    def show_record(self, record: dict[str, Any]) -> None:
        show_record(record, self.format)


@dataclass(frozen=True)
class OutputFlags:
    """The files that a result and its plot are written to."""

    output: Annotated[
        str | None, typer.Option("--output", "-o", help="Write the result to a .parquet, .csv or .json file.")
    ] = None
    plot: Annotated[
        str | None, typer.Option("--plot", help="Draw the result to a .png, .svg or .pdf file.")
    ] = None

    def deliver(self, table: Any, draw: Callable[[], Any], run: RunFlags) -> None:
        """Print or write `table`, and save the figure from `draw` if --plot was given."""
        show(table, run.format, self.output, run.storage)
        if self.plot:
            save_plot(draw(), self.plot, run.storage)


@dataclass(frozen=True)
class OpenFlags:
    """The options of `distindex.open`."""

    version: VersionOption = None
    cache_dir: Annotated[str | None, typer.Option(help="Where copies of a remote index are kept.")] = None
    cache_size: Annotated[str | None, typer.Option(help="The most that they may take, such as 2GB.")] = None
    memory: Annotated[str | None, typer.Option(help="The most that a worker keeps, such as 500MB.")] = None
    idle_timeout: Annotated[
        str | None,
        typer.Option(help="When unused workers leave Ray: a span, or never.", show_default="10min"),
    ] = None


@dataclass(frozen=True)
class PlotFlags(OutputFlags):
    """The files for a result, and the options of its `plot`."""

    view: Annotated[
        str | None, typer.Option(help="What --plot shows: overlay, timeline or, for matches, alignment.")
    ] = None
    units: Annotated[str, typer.Option(help="For --plot: compared, or original.")] = "compared"

    def plot_options(self) -> dict[str, Any]:
        units = {"units": one_of("units", self.units, ("compared", "original"))}
        return units if self.view is None else units | {"view": one_of("view", self.view, _VIEWS)}


def _alike_option(help: str, *names: str, **others: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="What alike means", **others)


@dataclass(frozen=True)
class CompareFlags:
    """The options `normalize` and `channels` of a search, or of mining."""

    normalize: Annotated[
        bool | None, _alike_option("Compare shapes, or the values themselves.", "--normalize/--no-normalize")
    ] = None
    remove_mean: Annotated[
        bool, _alike_option("Compare shapes and sizes, but not levels.", "--remove-mean")
    ] = False
    channels: Annotated[
        list[str] | None, _alike_option("Only these channels, such as x,y, or with weights, such as x=2,y=1.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments for the library."""
        if self.remove_mean and self.normalize is not None:
            raise InputError("--remove-mean goes with neither --normalize nor --no-normalize")
        names = parse_names(self.channels)
        pairs = [name.rpartition("=") for name in ([names] if isinstance(names, str) else names or ())]
        if any(found and not isinstance(number_or_text(weight), str) for _, found, weight in pairs):
            names = {
                name if found else weight: number_or_text(weight) if found else 1
                for name, found, weight in pairs
            }
        return {"normalize": "mean" if self.remove_mean else self.normalize, "channels": names}


@dataclass(frozen=True)
class AlikeFlags(CompareFlags):
    """Those, with `warp`, `scale` and `shift`."""

    warp: WarpOption = None
    scale: Annotated[
        str | None,
        _alike_option(
            "Only matches of between these multiples of the query's deviation.", metavar="LOW,HIGH"
        ),
    ] = None
    shift: Annotated[float | None, _alike_option("Only matches whose mean is this near the query's.")] = None

    def arguments(self) -> dict[str, Any]:
        scale = None if self.scale is None else tuple(map(number_or_text, self.scale.split(",")))
        return super().arguments() | {"warp": number_or_text(self.warp), "scale": scale, "shift": self.shift}


@dataclass(frozen=True)
class SearchFlags(AlikeFlags):
    """Those, with `missing`."""

    missing: Annotated[str | None, _alike_option("For a query's missing points: error, or ignore.")] = None

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"missing": self.missing}


def _source_option(help: str, **others: Any) -> Any:
    return typer.Option(help=help, rich_help_panel="Reading the series", **others)


@dataclass(frozen=True)
class SourceFlags:
    """How series are read from a source."""

    values: Annotated[
        list[str] | None, _source_option("The column of values; repeat it, or write t0:t99.")
    ] = None
    id: Annotated[list[str] | None, _source_option("The column that names a series. Repeatable.")] = None
    time: Annotated[str | None, _source_option("In a long table, the column that orders a series.")] = None
    stride: Annotated[
        Any, _source_option("The step between windows, in points or as a span.", parser=str, metavar="TEXT")
    ] = 1
    normalize: Annotated[bool, _source_option("Z-normalise series and queries.")] = True
    on_bad: Annotated[str, _source_option("For a bad row: error, or skip and report.")] = "error"
    duplicates: Annotated[
        str, _source_option("For a repeated time: error, first, last, mean or last:COLUMN.")
    ] = "error"
    resample: Annotated[str | None, _source_option("A length, or the step of a time grid such as 5min.")] = (
        None
    )
    fill: Annotated[str | None, _source_option("For missing values: linear, previous or a number.")] = None
    max_gap: Annotated[
        str | None, _source_option("The longest time between readings that a window spans.")
    ] = None
    read: ReadOption = None

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments for the library."""
        rule, _, column = self.duplicates.partition(":")
        given: dict[str, Any] = vars(self) | {
            "stride": number_or_text(self.stride),
            "duplicates": {rule: column} if column else self.duplicates,
            "values": parse_names(self.values),
            "id": parse_names(self.id),
            "resample": number_or_text(self.resample),
            "fill": number_or_text(self.fill),
            "max_gap": number_or_text(self.max_gap),
        }
        given["read_options"] = parse_pairs(given.pop("read"))
        return given


def expand_groups(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that Typer sees each group's fields, and so that it runs in `command_context`."""
    groups: dict[str, type] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(function)
    def expanded(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        run: RunFlags = given["run"]
        with command_context(run.ray, run.verbose):
            function(**given)

    expanded.__dict__["__signature__"] = inspect.Signature(
        [one.replace(kind=one.KEYWORD_ONLY) for one in parameters]
    )
    expanded.__annotations__ = {one.name: one.annotation for one in parameters}
    return expanded


@contextmanager
def command_context(ray: str | None, verbose: bool) -> Iterator[str]:
    """Connect to Ray if asked, log to standard error, and yield the engine's name.

    An error that the user can mend ends the command with one line and status 1, unless `verbose` is set.
    """
    from distindex.engine.connect import connected

    logger, handler = logging.getLogger("distindex"), _StderrHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with connected(ray) if ray else nullcontext():
            yield "ray" if ray else "local"
    except BrokenPipeError:
        raise
    except (DistindexError, OSError) as error:
        if verbose:
            raise
        say("error: " + " ".join(str(error).splitlines()))
        raise typer.Exit(1) from None
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        for line in f"{record.levelname.lower()}: {record.getMessage()}".split("\n"):
            say(line)


def number_or_text(text: str | None) -> Any:
    """Return the int or float that the text spells, or else the text."""
    for kind in (int, float):
        try:
            return None if text is None else kind(text)
        except ValueError:
            continue
    return text


def parse_pairs(given: list[str] | None) -> dict[str, Any] | None:
    """Parse KEY=VALUE options. ``true``, ``false`` and JSON objects are decoded; the rest stays text."""
    options: dict[str, Any] = {}
    for item in given or ():
        key, found, value = item.partition("=")
        if not found:
            raise InputError("an option lacks its '='; write KEY=VALUE")  # unquoted: it may be a secret
        try:
            options[key] = json.loads(value) if value.startswith("{") else value
        except ValueError:
            raise InputError(f"the value of {key} is not valid JSON") from None
        if value.lower() in ("true", "false"):
            options[key] = value.lower() == "true"
    return options or None


def parse_names(given: list[str] | None) -> Any:
    """Parse column names, repeated or separated by commas, into None, one name or a list.

    ``\\,`` is a comma within a name.
    """
    found = [name.replace("\\,", ",") for item in given or () for name in re.split(r"(?<!\\),", item)]
    return found if len(found) > 1 else next(iter(found), None)


def parse_duration(text: str) -> timedelta:
    """Parse a time span such as ``7d``, ``12h``, ``30m``, ``45s`` or ``0``."""
    from distindex.times.spans import as_timedelta

    # These options were released with M for minutes, which the others refuse as ambiguous.
    spelled = re.sub(r"^([\d.]+ *)M$", r"\1m", text)
    return as_timedelta(spelled, f"cannot read {text!r:.40} as a time span; write 7d, 12h, 30m, 45s or 0")
