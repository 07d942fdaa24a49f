"""Single options that commands share, the reading of their values, and the session that each runs in."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from enum import StrEnum
from typing import Annotated, Any

import typer

from distindex.errors import DistindexError, InputError, printable


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


_PANEL = "Shared options"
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
WhereOption = Annotated[str | None, typer.Option(help='A filter, such as "site = oslo and day >= 3".')]
WarpOption = Annotated[
    str | None,
    typer.Option(help="Allow time warping by this many points, or by a share of the length such as 0.05."),
]
ExclusionOption = Annotated[int | None, typer.Option(help="Leave out windows this close to a better match.")]


def number_or_text(text: str | None) -> Any:
    """An int or a float if the text spells one."""
    for kind in (int, float):
        try:
            return None if text is None else kind(text)
        except ValueError:
            continue
    return text


def pairs(given: list[str] | None) -> dict[str, Any] | None:
    """KEY=VALUE options as a mapping. ``true``, ``false`` and JSON objects are decoded; the rest is text."""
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


def names(given: list[str] | None) -> Any:
    """Column names, repeated or separated by commas (``\\,`` is a comma): None, one name, or a list."""
    found = [name.replace("\\,", ",") for item in given or () for name in re.split(r"(?<!\\),", item)]
    return found if len(found) > 1 else next(iter(found), None)


def duration(text: str) -> timedelta:
    """A time span such as ``7d``, ``12h``, ``30m``, ``45s`` or ``0``."""
    from distindex.times.spans import as_timedelta

    # These options were released with M for minutes, which the others refuse as ambiguous.
    spelled = re.sub(r"^([\d.]+ *)M$", r"\1m", text)
    return as_timedelta(spelled, f"cannot read {text!r:.40} as a time span; write 7d, 12h, 30m, 45s or 0")


def say(message: str) -> None:
    """One line on standard error."""
    typer.echo(printable(message), err=True)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{record.levelname.lower()}: {record.getMessage()}")


@contextmanager
def session(ray: str | None, verbose: bool) -> Iterator[str]:
    """Run a command's body: yield the engine's name, show the log, and end a user's mistake in one line."""
    from distindex.engine.connect import connected

    logger, handler = logging.getLogger("distindex"), _Messages()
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
