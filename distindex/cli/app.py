"""The ``distindex`` command."""

import _thread
import atexit
import gc
import io
import sys
import threading
from collections.abc import Callable

import typer

from distindex.cli import changes, indexing, mining, nightly, searching, versions
from distindex.cli.demo import demo
from distindex.cli.groups import command
from distindex.cli.patterns import patterns
from distindex.cli.sources import sources
from distindex.cli.transforms import transforms
from distindex.cli.warming import warm_up

app = typer.Typer(
    help="Exact similarity search over time series in Parquet.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, credentials among them
)

#: By the headings of the help.
_COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Build an index": (indexing.build, indexing.info),
    "Search": (
        *(searching.knn, searching.similar, searching.within),
        *(searching.count, searching.histogram, searching.batch_knn),
    ),
    "Find what is unusual or repeats": (mining.discords, mining.motifs, mining.self_join),
    "Change an index": (
        *(indexing.refresh, nightly.reindex, indexing.rebuild),
        *(changes.append, changes.delete, changes.compact, changes.erase),
    ),
    "Look after an index": (
        *(versions.history, versions.restore),
        *(versions.verify, versions.repair, versions.vacuum),
    ),
    "Analyse without an index": (sources, patterns, transforms),
}

for _command in (demo, warm_up):
    app.command(rich_help_panel="Get started")(_command)
for _heading, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(rich_help_panel=_heading)(command(_command))


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that comes while an object is being freed, as the compiler's often are."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()  # later, or it would be lost here as well
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' text must print whatever the locale
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # Importing makes many objects and no garbage; looking for some, then and at exit, is a fifth of a query.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    sys.unraisablehook = _interrupt_again
    app(prog_name="distindex")
