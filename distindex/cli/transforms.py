"""The ``transforms`` command."""

from typing import Annotated, Any

import typer

from distindex.cli.options import (
    Format,
    FormatOption,
    OutputOption,
    PlotOption,
    RayOption,
    ReadOption,
    StorageOption,
    VerboseOption,
    pairs,
    say,
    session,
)
from distindex.cli.output import save_plot, show
from distindex.errors import InputError


def _layout(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Layout")


def _sizes(text: str) -> list[int]:
    try:
        return [int(size) for size in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--sizes takes whole numbers, such as 4,8,16, not {text!r:.40}") from None


def transforms(
    source: Annotated[str, typer.Argument(help="A file, folder, glob or URI of series.")],
    sizes: Annotated[str, typer.Option(help="Numbers stored for a series, to compare at.")] = "4,8,16,32",
    strongest: Annotated[
        bool, typer.Option("--strongest", help="Keep the coefficients that vary most, as an index does.")
    ] = False,
    k: Annotated[int, typer.Option("-k", help="Range queries reach to the k-th nearest series.")] = 10,
    radius: Annotated[float | None, typer.Option(help="A fixed radius for them instead.")] = None,
    sample: Annotated[int | None, typer.Option(help="Series to draw.", show_default="up to 10,000")] = None,
    seed: Annotated[int, typer.Option(help="Seeds the sample.")] = 0,
    normalize: Annotated[bool, typer.Option(help="Z-normalise each series.")] = True,
    values: Annotated[list[str] | None, _layout("The column of values; repeat it, or write t0:t99.")] = None,
    id: Annotated[list[str] | None, _layout("The column that names a series. Repeatable.")] = None,
    time: Annotated[str | None, _layout("The column that orders a long table's rows.")] = None,
    window: Annotated[int | None, _layout("Compare on sliding windows of this length.")] = None,
    stride: Annotated[int, _layout("The step between windows.")] = 1,
    on_bad: Annotated[str, _layout("What to do with a bad row: error or skip.")] = "error",
    duplicates: Annotated[str, _layout("For a repeated time: error, first, last or mean.")] = "error",
    resample: Annotated[str | None, _layout("A length, or the step of a time grid such as 5min.")] = None,
    fill: Annotated[str | None, _layout("For missing values: linear, previous or a number.")] = None,
    max_gap: Annotated[str | None, _layout("The longest time between readings to span.")] = None,
    read: ReadOption = None,
    output: OutputOption = None,
    plot: PlotOption = None,
    style: FormatOption = Format.table,
    ray: RayOption = None,
    storage_option: StorageOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Compare DFT, Haar, piecewise means and PCA at equal storage, on a sample of your series."""
    with session(ray, verbose) as engine:
        from distindex.transforms.comparison import compare_transforms

        storage_options = pairs(storage_option)
        result = compare_transforms(
            source,
            values=values or None,
            window=window,
            sizes=_sizes(sizes),
            id=id or None,
            time=time,
            stride=stride,
            normalize=normalize,
            strongest=strongest,
            k=k,
            radius=radius,
            sample=sample,
            seed=seed,
            on_bad=on_bad,
            duplicates=duplicates,
            resample=resample,
            fill=fill,
            max_gap=max_gap,
            storage_options=storage_options,
            read_options=pairs(read),
            engine=engine,
        )
        say(f"judged on {result.judged:,} series of length {result.length:,}")
        show(result.to_arrow(), style, output, storage_options)
        if plot:
            save_plot(result.plot(), plot, storage_options)
