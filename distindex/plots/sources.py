"""Figures of a ranking of sources. The tables are those of ``distindex.sources.Ranking``."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.plots.figure import given_axes, new_figure, one_axes, safe_label

#: More names than this cannot be read along an axis, nor more cells than this be told apart.
LABELS, CELLS = 40, 120
COLORS = ("#0072b2", "#009e73", "#56b4e9", "#d55e00", "#cc79a7", "#e69f00", "#7b3294")


def _name_ticks(axis: Any, names: list[Any], **style: Any) -> None:
    axis.set_ticks(
        np.arange(1, len(names) + 1), [safe_label(name, 22) for name in names], fontsize=8, **style
    )


def _draw_scores(axes: Any, table: pa.Table) -> None:
    table = table.filter(table["rank"].is_valid())
    if len(table) <= LABELS:
        axes.plot(table["score"].to_numpy(), table["rank"].to_numpy(), "o", color=COLORS[0])
        _name_ticks(axes.yaxis, table["source"].to_pylist())
    else:
        axes.plot(table["score"].to_numpy(), table["rank"].to_numpy(), color=COLORS[0])
        axes.set_ylabel("rank")
    axes.set(title="Scores", xlabel="score", ylim=(len(table) + 0.5 + (not len(table)), 0.5))
    axes.grid(alpha=0.3)


def _block_means(agreement: np.ndarray, step: int) -> np.ndarray:
    """The mean of each square of cells. The diagonal is left out: its 1 would take up the colour range."""
    starts = np.arange(0, len(agreement), step)
    means = np.full((len(starts), len(starts)), np.nan)
    for row, start in zip(means, starts, strict=True):
        strip = agreement[start : start + step].copy()
        np.fill_diagonal(strip[:, start:], np.nan)
        counts = np.add.reduceat(np.isfinite(strip).sum(axis=0), starts)
        np.divide(np.add.reduceat(np.nansum(strip, axis=0), starts), counts, out=row, where=counts > 0)
    return means


def _draw_agreement(axes: Any, table: pa.Table, agreement: np.ndarray) -> None:
    count = len(agreement)
    step = -(-count // CELLS)
    cells = _block_means(agreement, step)
    axes.set_facecolor("0.9")
    image = axes.imshow(
        cells, extent=(0.5, count + 0.5, count + 0.5, 0.5), interpolation="nearest", aspect="auto"
    )
    axes.figure.colorbar(image, ax=axes, label="agreement of row with column (grey: none measured)")
    axes.set_title("Agreement, best source first" + (f" (means of {step} × {step})" if step > 1 else ""))
    if count <= LABELS:
        _name_ticks(axes.xaxis, table["source"].to_pylist(), rotation=90)
        _name_ticks(axes.yaxis, table["source"].to_pylist())
    else:
        axes.set(xlabel="rank", ylabel="rank")


def _draw_timeline(axes: Any, table: pa.Table, timeline: pa.Table, alerts: pa.Table) -> None:
    def moments(column: pa.ChunkedArray) -> np.ndarray:
        if pa.types.is_time(column.type) or pa.types.is_duration(column.type):
            return np.asarray(
                column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64()).to_numpy()
            )
        return np.asarray(
            (pc.local_timestamp(column) if getattr(column.type, "tz", None) else column).to_numpy()
        )

    names = table["source"].combine_chunks()
    places = pc.index_in(timeline["source"], names).to_numpy()
    alerted = pc.index_in(alerts["source"], names).to_numpy()
    best = list(range(min(3, len(names))))
    named = list(dict.fromkeys([*best, *alerted[::-1], len(names) - 1]))[: len(COLORS)]
    others = np.setdiff1d(np.linspace(0, len(names) - 1, 100).astype(int), named)
    periods, scores = moments(timeline["period"]), timeline["score"].to_numpy()
    for place in others:
        axes.plot(periods[places == place], scores[places == place], color="0.8", linewidth=0.7)
    for place, color in zip(named, COLORS, strict=False):
        label = f"{safe_label(names[place].as_py(), 22)} (#{place + 1})"
        axes.plot(periods[places == place], scores[places == place], color=color, label=label)
    if len(alerts):
        axes.plot(moments(alerts["period"]), alerts["score"].to_numpy(), "kv", markersize=6, label="alert")
    if periods.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set(title="Scores over time", xlabel="period", ylabel="score")
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def plot_ranking(
    table: pa.Table,
    *,
    scores: bool,
    agreement: np.ndarray | None,
    timeline: tuple[pa.Table, pa.Table] | None,
    given: Any,
) -> Any:
    """The panels asked for, side by side. `timeline` comes with its alerts."""
    count = scores + (agreement is not None) + (timeline is not None)
    if given is None:
        figure, (axes,) = new_figure(1, count, size=(2 + 6 * count, 6), squeeze=False)
    else:
        figure, axes = given_axes(given, [count], "one Matplotlib axes, or two if kind is 'auto'")
    panels = iter(axes)
    if agreement is not None:
        _draw_agreement(next(panels), table, agreement)
    if scores:
        _draw_scores(next(panels), table)
    if timeline is not None:
        _draw_timeline(next(panels), table, *timeline)
    return figure


def plot_topics(table: pa.Table, given: Any) -> Any:
    """Each source's rank in each topic, for the sources with the best mean rank."""
    topics, sources = table["topic"].unique(), table["source"].unique()
    rows, columns = (
        pc.index_in(table["source"], sources).to_numpy(),
        pc.index_in(table["topic"], topics).to_numpy(),
    )
    ranks, shown = np.full((len(sources), min(len(topics), LABELS)), np.nan), columns < LABELS
    ranks[rows[shown], columns[shown]] = table["rank"].to_numpy()[shown]
    best = np.argsort(np.ma.masked_invalid(ranks).mean(axis=1).filled(np.inf), kind="stable")[:LABELS]
    ranks = ranks[best]
    size = (4 + 0.4 * ranks.shape[1], 2.5 + 0.2 * len(best))
    figure, axes = new_figure(size=size) if given is None else one_axes(given)
    axes.set_facecolor("0.9")
    extent = (0.5, ranks.shape[1] + 0.5, len(best) + 0.5, 0.5)
    image = axes.imshow(ranks, extent=extent, cmap="viridis_r", interpolation="nearest", aspect="auto")
    for row, column in np.argwhere(~np.isnan(ranks)):
        color = "white" if image.norm(ranks[row, column]) > 0.5 else "black"
        axes.text(
            column + 1, row + 1, f"{ranks[row, column]:.0f}", color=color, ha="center", va="center", size=8
        )
    _name_ticks(axes.xaxis, topics[:LABELS].to_pylist(), rotation=90)
    _name_ticks(axes.yaxis, sources.take(best).to_pylist())
    cut = len(topics) > LABELS or len(sources) > LABELS
    axes.set_title("Rank in each topic" + (f" (at most {LABELS} of each)" if cut else ""))
    return figure
