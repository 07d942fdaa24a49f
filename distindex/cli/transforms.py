"""The ``transforms`` command."""

from typing import Annotated, Any

import typer

from distindex.cli.options import OutputFlags, RunFlags, SourceFlags, number_or_text
from distindex.cli.output import say
from distindex.errors import InputError


def _parse_sizes(text: str) -> list[int]:
    try:
        return [int(size) for size in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--sizes takes whole numbers, such as 4,8,16, not {text!r:.40}") from None


def transforms(
    source: Annotated[str, typer.Argument(help="A file, folder, glob or URI of series.")],
    *,
    sizes: Annotated[str, typer.Option(help="Numbers stored for a series, to compare at.")] = "4,8,16,32",
    strongest: Annotated[
        bool, typer.Option("--strongest", help="Keep the coefficients that vary most, as an index does.")
    ] = False,
    k: Annotated[int, typer.Option("-k", help="Range queries reach to the k-th nearest series.")] = 10,
    radius: Annotated[float | None, typer.Option(help="A fixed radius for them instead.")] = None,
    sample: Annotated[int | None, typer.Option(help="Series to draw.", show_default="up to 10,000")] = None,
    seed: Annotated[int, typer.Option(help="Seeds the sample.")] = 0,
    window: Annotated[str | None, typer.Option(help="Compare on windows of this length or span.")] = None,
    layout: Annotated[str | None, typer.Option(help="list, wide, long or columns.")] = None,
    aggregate: Annotated[str | None, typer.Option(help="What a resampled cell holds: mean or last.")] = None,
    timezone: Annotated[str | None, typer.Option(help="The zone of the times, such as Europe/Oslo.")] = None,
    join_files: Annotated[bool | None, typer.Option(help="Whether files with no id are one signal.")] = None,
    source_flags: SourceFlags,
    out: OutputFlags,
    run: RunFlags,
) -> None:
    """Compare DFT, Haar, piecewise means and PCA at equal storage, on a sample of your series."""
    from distindex.transforms.comparison import compare_transforms

    # Here a comma is part of a column's name.
    columns: dict[str, Any] = {"values": source_flags.values or None, "id": source_flags.id or None}
    result = compare_transforms(
        source,
        **source_flags.arguments() | columns,
        layout=layout,
        window=number_or_text(window),
        aggregate=aggregate,
        timezone=timezone,
        join_files=join_files,
        sizes=_parse_sizes(sizes),
        strongest=strongest,
        k=k,
        radius=radius,
        sample=sample,
        seed=seed,
        storage_options=run.storage,
        engine=run.engine,
    )
    say(f"judged on {result.judged:,} series of length {result.length:,}")
    out.deliver(result.to_arrow(), result.plot, run)
