"""The ``patterns`` command."""

import sys
from dataclasses import fields
from enum import StrEnum
from typing import Annotated, Any

import typer

from distindex.cli.options import OutputFlags, ReadOption, RunFlags, parse_pairs
from distindex.cli.output import Format, save_plot, say, show, to_json
from distindex.errors import InputError, NotFoundError


class Show(StrEnum):
    summary = "summary"
    symbols = "symbols"
    events = "events"
    points = "points"
    bars = "bars"


class OnBad(StrEnum):
    error = "error"
    skip = "skip"


def _method(help: str, default: object) -> Any:
    """Declare an option of `Settings`. It is None unless given, so that a saved monitor keeps its own."""
    return typer.Option(help=help, show_default=str(default), rich_help_panel="Method")


def patterns(
    prices: Annotated[
        str | None,
        typer.Argument(help="A file, folder, glob or URI of bars or ticks; - follows standard input."),
    ] = None,
    *,
    symbol: Annotated[str | None, typer.Option(help="The column of symbols.", show_default="symbol")] = None,
    time: Annotated[str, typer.Option(help="The column of times, or two: DATE,TIME.")] = "time",
    price: Annotated[str, typer.Option(help="The column of prices.")] = "close",
    what: Annotated[
        Show | None,
        typer.Option("--show", help="The table to give.", show_default="summary; events with --output"),
    ] = None,
    hold: Annotated[int, typer.Option(help="Bars from an event to its tradable outcome.")] = 30,
    cross_symbol: Annotated[bool, typer.Option("--cross-symbol", help="Match all symbols' history.")] = False,
    seed: Annotated[int, typer.Option(help="Seeds the shuffling of returns.")] = 0,
    split: Annotated[
        list[str] | None,
        typer.Option(metavar="SYMBOL@TIME=RATIO", help="A split, such as 2000-01-19=2. Repeatable."),
    ] = None,
    on_bad: Annotated[OnBad, typer.Option(help="What to do with a bad row or a late tick.")] = OnBad.error,
    follow: Annotated[
        bool, typer.Option("--follow", help="Read ticks from standard input, after PRICES; print JSON lines.")
    ] = False,
    state: Annotated[
        str | None, typer.Option(help="With --follow: resume from this file, and save to it.")
    ] = None,
    min_move: Annotated[float | None, _method("The smallest swing of price.", "from the warm-up")] = None,
    length: Annotated[int | None, _method("Turning points in a pattern, 3 to 8.", 5)] = None,
    horizon: Annotated[int | None, _method("Turning points ahead that a trend is judged.", 1)] = None,
    bar: Annotated[str | None, _method("Aggregate rows into bars, such as 5min.", "a row is a bar")] = None,
    smooth: Annotated[int | None, _method("Bars in a moving average of the price.", 1)] = None,
    period: Annotated[int | None, _method("Bars in the Bollinger bands.", 20)] = None,
    window: Annotated[int | None, _method("Bars in which a turning point is sought.", 10)] = None,
    reversal: Annotated[float | None, _method("How far %b must come back from one.", 0.02)] = None,
    min_band_move: Annotated[float | None, _method("The smallest swing of %b.", 0.1)] = None,
    max_distance: Annotated[float | None, _method("Matches are nearer than this.", "min-move / 3")] = None,
    amplitude_weight: Annotated[float | None, _method("The weight of segments' heights.", 1)] = None,
    time_weight: Annotated[float | None, _method("The weight of segments' lengths.", 0)] = None,
    tie_tolerance: Annotated[float | None, _method("Peaks this close are tied.", "min-move / 10")] = None,
    trend_move: Annotated[float | None, _method("The smallest move that is a trend.", "min-move")] = None,
    margin: Annotated[float | None, _method("The lead that a prediction needs.", 0.05)] = None,
    warmup: Annotated[int | None, _method("Bars that give the default min-move.", 200)] = None,
    time_unit: Annotated[str | None, _method("Numeric times are s, ms, us, ns or a count.", "auto")] = None,
    read: ReadOption = None,
    out: OutputFlags,
    plot_symbol: Annotated[
        str | None, typer.Option(help="The symbol to draw.", show_default="the first")
    ] = None,
    plot_event: Annotated[
        int | None, typer.Option(help="Draw this row of the events; -1 is the last.")
    ] = None,
    run: RunFlags,
) -> None:
    """Backtest pattern matching on prices, list turning points, or follow a feed."""
    given = dict(locals())
    from distindex import patterns as library

    method = {f.name: given[f.name] for f in fields(library.Settings) if given[f.name] is not None}
    output, plot = out.output, out.plot
    style = run.format
    storage = run.storage
    splits = [_split(text) for text in split or ()]
    columns: dict[str, Any] = {
        "symbol": symbol,
        "time": time,
        "price": price,
        "read_options": parse_pairs(read),
    }
    if follow or prices == "-":
        if what or output or plot or cross_symbol or style == Format.csv:
            raise InputError("a feed gives JSON lines, without --show, --output, --plot or --cross-symbol")
        _follow(None if prices == "-" else prices, state, method, columns, splits, on_bad, storage)
        return
    if prices is None or state:
        raise InputError("--state goes with --follow" if state else "give PRICES, or --follow for a feed")
    if not plot and (plot_symbol is not None or plot_event is not None):
        raise InputError("--plot-symbol and --plot-event go with --plot FILE")
    source = {**columns, "on_bad": on_bad.value, "storage_options": storage}
    if what == Show.bars:
        if bar is None or plot or splits:
            raise InputError("--show bars needs --bar, and takes neither --plot nor --split")
        show(library.bars(prices, bar, time_unit=time_unit or "auto", **source), style, output, storage)
        return
    options = {**source, **method, "splits": splits, "engine": run.engine}
    if what == Show.points:
        show(library.turning_points(prices, **options), style, output, storage)
        if not plot:
            return
    result = library.backtest(prices, hold=hold, cross_symbol=cross_symbol, seed=seed, **options)
    if what != Show.points:
        _report(result, what or (Show.events if output else Show.summary), style, output, storage)
    if plot:
        figure = result.plot(symbol=plot_symbol) if plot_event is None else result.event(plot_event).plot()
        save_plot(figure, plot, storage)


def _split(text: str) -> tuple[str | None, str, float]:
    """Parse ``[SYMBOL@]TIME=RATIO``, where the ratio may be written as ``3:2``."""
    where, _, ratio = text.rpartition("=")
    symbol, _, time = where.rpartition("@")
    new, _, old = ratio.partition(":")
    try:
        if time:
            return symbol or None, time, float(new) / float(old or 1)
    except (ValueError, ZeroDivisionError):
        pass
    raise InputError(f"write a split as TIME=RATIO or SYMBOL@TIME=RATIO, such as 2000-01-19=2, not {text!r}")


def _report(result: Any, what: Show, style: Format, output: str | None, storage: Any) -> None:
    """Show the table that was asked for, and the scores with it."""
    summary = result.summary
    tables = {Show.summary: summary.to_arrow, Show.symbols: result.by_symbol, Show.events: result.to_arrow}
    if output:
        show(tables[what](), style, output, storage)
        what = Show.summary
    if what == Show.summary and style == Format.table:
        typer.echo(repr(summary))
        return
    show(tables[what](), style)
    if what == Show.events:
        for line in repr(summary).splitlines():
            say(line)


def _follow(
    history: str | None,
    state: str | None,
    method: dict[str, Any],
    columns: dict[str, Any],
    splits: list[tuple[str | None, str, float]],
    on_bad: OnBad,
    storage: Any,
) -> None:
    """Resume or start a monitor, give it any history, and run it on standard input."""
    from distindex.patterns import Event, Monitor
    from distindex.patterns.feed import Feed, follow
    from distindex.patterns.prices import needs_dates

    monitor, resumed = Monitor(**method), False
    try:
        if state:
            asked, monitor, resumed = monitor.settings, Monitor.load(state, storage_options=storage), True
            for name in method:
                if getattr(asked, name) != (saved := getattr(monitor.settings, name)):
                    raise InputError(f"{state} was saved with {name} {saved}; drop the option, or the state")
            say(f"resuming from {state}, at {monitor.time}" + (f", without {history}" if history else ""))
    except NotFoundError:
        say(f"starting afresh, to be saved in {state}")
    for symbol, time, ratio in splits:
        if symbol is not None:
            raise InputError("a feed is of one symbol, so write its splits as TIME=RATIO")
        monitor.split(ratio, at=time)
    if history and not resumed:
        monitor.searching = False
        monitor.extend(history, on_bad=on_bad.value, storage_options=storage, **columns)
    monitor.searching = True
    feed = Feed(**columns, following=monitor.symbol, digits_are_dates=needs_dates(monitor.settings))

    def emit(event: Event) -> None:
        sys.stdout.write(to_json({"symbol": feed.following, **event.to_dict()}) + "\n")
        sys.stdout.flush()

    def save() -> None:
        monitor.symbol = feed.following
        if state:
            monitor.save(state, storage_options=storage)

    follow(monitor, feed, sys.stdin, emit=emit, save=save, skip_bad=on_bad == OnBad.skip)
