"""The command that watches an index, and writes its alerts as JSON lines."""

import sys
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated

import typer

import distindex
from distindex.cli.options import (
    CompareFlags,
    FormatOption,
    IndexArgument,
    OpenFlags,
    ProgressOption,
    RunFlags,
    WhereOption,
    number_or_text,
)
from distindex.cli.output import Format, say, show, to_json
from distindex.errors import InputError

#: The exit status for each `Alerts.status`. A failure is 1, and a wrong command line 2.
_STATUSES = {"quiet": 0, "alerts": 3, "no new data": 4}


@dataclass(frozen=True)
class WatchRunFlags(RunFlags):
    format: FormatOption = Format.json


def watch(
    index: IndexArgument,
    state: Annotated[
        str, typer.Argument(metavar="STATE", help="A folder or URI for what was seen and reported; keep it.")
    ],
    *,
    patterns: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Saved patterns, each a file NAME.json.")
    ] = None,
    anomalies: Annotated[
        float | None, typer.Option(metavar="SCORE", help="Also report anomalies with at least this score.")
    ] = None,
    length: Annotated[
        str | None, typer.Option(help="For --anomalies: the points in a window, or a span such as 6h.")
    ] = None,
    compare: CompareFlags,
    where: WhereOption = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="Write each run's alerts to a new .jsonl file there."
        ),
    ] = None,
    alerts_ok: Annotated[
        bool, typer.Option("--alerts-ok", help="Exit with 0 on alerts too, as a scheduler expects.")
    ] = False,
    progress: ProgressOption = None,
    open_flags: OpenFlags,
    run: WatchRunFlags,
) -> None:
    """Report each new match of saved patterns, and each new anomaly, once, as a line of JSON.

    The exit status is 0 if all is quiet, 3 for alerts, 4 if there is no new data, and 1 for a failure.
    """
    from distindex.store.checksums import hex_checksum
    from distindex.store.objects import Store

    options = {"length": number_or_text(length), **compare.arguments()}
    if anomalies is None and any(value is not None for value in options.values()):
        raise InputError(
            "--length, --normalize and --channels go with --anomalies; a pattern has its options in its file"
        )
    least = None if anomalies is None else (anomalies, options)
    folder = None if output is None else Store(output, run.storage)

    def deliver(alerts: "distindex.Alerts") -> None:
        lines = "".join(to_json(alert) + "\n" for alert in alerts)
        if folder is not None:
            name = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{hex_checksum(lines.encode())}.jsonl"
            folder.write(name, lines.encode())
            say(f"wrote {folder.url(name)}")
        elif run.format == Format.json:
            sys.stdout.write(lines)
        else:
            show(alerts.to_arrow(), run.format)
        sys.stdout.flush()

    with run.open(index, **vars(open_flags), progress=progress) as opened:
        alerts = distindex.watch(
            opened, state, patterns=patterns, anomalies=least, where=where, deliver=deliver
        )
    say(alerts._title())
    raise typer.Exit(0 if alerts_ok and len(alerts) else _STATUSES[alerts.status])
