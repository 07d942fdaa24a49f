"""The ``distindex`` command."""

import _thread
import atexit
import gc
import io
import sys
import threading
from collections.abc import Callable

import typer

from distindex.cli import anomalies, indexing, mining, searching, structure, upkeep, watching
from distindex.cli.demo import demo, warm_up
from distindex.cli.options import expand_groups
from distindex.cli.patterns import patterns
from distindex.cli.sources import sources
from distindex.cli.transforms import transforms

app = typer.Typer(
    help="Exact similarity search over time series in Parquet.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, credentials among them
)

#: The commands under each heading of the help.
_COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Build an index": (indexing.preview, indexing.build, indexing.info, searching.signals),
    "Search": (
        *(searching.knn, searching.similar, searching.within),
        *(searching.count, searching.histogram, searching.batch_knn, structure.correlated),
    ),
    "Find what is unusual or repeats": (
        *(anomalies.anomalies, watching.watch, mining.discords, mining.motifs, mining.self_join),
        *(structure.suggest_length, structure.segments, structure.chains),
    ),
    "Change an index": (
        *(indexing.refresh, upkeep.reindex, indexing.rebuild),
        *(indexing.append, indexing.delete, indexing.compact, indexing.erase),
    ),
    "Look after an index": (
        *(upkeep.history, upkeep.restore),
        *(upkeep.verify, upkeep.repair, upkeep.vacuum),
    ),
    "Analyse without an index": (sources, patterns, transforms),
}

for _command in (demo, warm_up):
    app.command(rich_help_panel="Get started")(_command)
for _heading, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(rich_help_panel=_heading)(expand_groups(_command))


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Raise again a Ctrl-C that Python dropped because it came in a finalizer, as it can while compiling."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()  # later, or it would be lost here as well
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' text must print whatever the locale
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # Imports make many objects and no garbage. Collecting then and at exit would take a fifth of a query.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    sys.unraisablehook = _interrupt_again
    app(prog_name="distindex")
