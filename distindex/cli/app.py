"""The ``distindex`` command."""

from importlib import import_module
from importlib.util import find_spec

import typer

app = typer.Typer(
    help="Exact similarity search over time series in Parquet.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, credentials among them
)


@app.callback()
def _group() -> None:
    pass


for _name in ("sources", "patterns", "transforms"):
    if find_spec(f"distindex.cli.{_name}"):
        app.command()(getattr(import_module(f"distindex.cli.{_name}"), _name))


def main() -> None:
    """Run the command line."""
    app(prog_name="distindex")
