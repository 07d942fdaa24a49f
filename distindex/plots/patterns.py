"""Draw prices with their bands and zigzag, the scores of a backtest, and an event with its matches."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from distindex.display import counted
from distindex.plots.figure import given_axes, new_figure, one_axes, safe_label

_TREND_COLOURS = {"up": "tab:blue", "down": "tab:orange", "notrend": "0.45", "undefined": "0.75"}
_SCORE_NAMES = {"paper": "paper's (hindsight)", "tradable": "tradable"}


class Chart(NamedTuple):
    """Bars to draw. The bands lie `half_width` either side of `middle`; `time_of` gives a bar's time."""

    symbol: Any
    time_of: Callable[[int], Any]
    prices: np.ndarray
    middle: np.ndarray
    half_width: np.ndarray
    point_bars: np.ndarray
    point_prices: np.ndarray


def _time_labels(times: Sequence[Any]) -> list[str]:
    has_hours = any(isinstance(time, datetime) and (time.hour or time.minute) for time in times)
    spelling = "%Y-%m-%d\n%H:%M" if has_hours else "%Y-%m-%d"
    return [time.strftime(spelling) if isinstance(time, datetime) else str(time) for time in times]


def _draw_chart(axes: Any, chart: Chart, is_own_figure: bool) -> None:
    # Drawn by bar and not by time, so that nights and weekends leave no gaps.
    bars = np.arange(len(chart.prices))
    low, high = chart.middle - chart.half_width, chart.middle + chart.half_width
    axes.fill_between(bars, low, high, color="tab:blue", alpha=0.15, linewidth=0, label="Bollinger bands")
    axes.plot(bars, chart.prices, color="0.3", linewidth=0.8, label="price")
    axes.plot(
        chart.point_bars, chart.point_prices, "o-", color="tab:red", markersize=4, label="turning points"
    )
    ticks = np.unique(np.linspace(0, len(bars) - 1, min(6 if is_own_figure else 4, len(bars))).astype(int))
    axes.set_xticks(ticks, _time_labels([chart.time_of(bar) for bar in ticks]))
    axes.ticklabel_format(axis="y", useOffset=False)
    name = "" if chart.symbol is None else f"{safe_label(chart.symbol)}: "
    axes.set_title(f"{name}{'the' if name else 'The'} last {counted(len(bars), 'bar')}", loc="left")
    axes.set_ylabel("price")
    if is_own_figure:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    else:
        axes.legend(fontsize="x-small")


def _draw_scores(axes: Any, scores: Sequence[Mapping[str, Any]], title: str) -> None:
    for row, score in enumerate(scores):
        if score["hit_rate"] is None:
            axes.annotate("no predictions", (50, row), xytext=(6, 0), textcoords="offset points", va="center")
            continue
        rate, low, high = (100 * score[name] for name in ("hit_rate", "low", "high"))
        colour = "tab:blue" if score["returns"] == "actual" else "0.55"
        axes.errorbar(rate, row, xerr=[[rate - low], [high - rate]], fmt="o", color=colour, capsize=3)
        axes.annotate(f"{rate:.1f}%", (high, row), xytext=(6, 0), textcoords="offset points", va="center")
    axes.axvline(50, color="0.3", linestyle=":", linewidth=1)
    labels = [f"{_SCORE_NAMES[score['score']]}, {score['returns']}" for score in scores]
    axes.set_yticks(range(len(scores)), labels)
    axes.set(ylim=(len(scores) - 0.5, -0.5), xlabel="predictions right, % (95% interval; a coin gets 50)")
    axes.margins(x=0.12)
    axes.set_title(title, loc="left")


def plot_backtest(chart: Chart, scores: Sequence[Mapping[str, Any]], scope: str, given: Any) -> Any:
    """Draw a symbol's chart above the four scores, or the chart alone if one axes is `given`."""
    if given is None:
        figure, panels = new_figure(2, size=(11, 6.5), height_ratios=(3, 1))
    else:
        figure, panels = given_axes(given, [1, 2], "one Matplotlib axes, or a second for the scores")
    _draw_chart(panels[0], chart, is_own_figure=given is None)
    if len(panels) > 1:
        _draw_scores(panels[1], scores, scope)
    return figure


def plot_event(
    query: np.ndarray,
    paths: Sequence[np.ndarray],
    trends: Sequence[str],
    counts: Mapping[str, int],
    title: str,
    given: Any,
) -> Any:
    """Draw a pattern over its matches. Each path is a match's prices and those that followed it."""
    figure, axes = one_axes(given)
    end = len(query) - 1
    for path, trend in zip(paths, trends, strict=True):
        steps, shifted = np.arange(len(path)) - end, path - path[end] + query[end]
        axes.plot(steps[: end + 1], shifted[: end + 1], color="0.75", linewidth=0.8)
        axes.plot(steps[end:], shifted[end:], ".-", color=_TREND_COLOURS[trend], linewidth=1, alpha=0.8)
    axes.plot(np.arange(-end, 1), query, "o-", color="black", linewidth=2, label="this pattern")
    axes.plot([], [], color="0.75", label=counted(len(paths), "nearest match", "nearest matches"))
    for trend in ("up", "down", "notrend"):
        axes.plot([], [], color=_TREND_COLOURS[trend], label=f"then {trend} ({counts[trend]:,} in all)")
    axes.axvline(0, color="0.3", linestyle=":", linewidth=1)
    axes.locator_params(axis="x", integer=True)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="turning points from the event's", ylabel="price (matches shifted to meet the pattern)")
    if given is None:
        axes.set_title(safe_label(title, 120), fontsize="medium", loc="left")
        figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    else:
        axes.set_title(safe_label(title, 120).replace(": ", ":\n", 1), fontsize="small", loc="left")
        axes.legend(fontsize="x-small")
    return figure
