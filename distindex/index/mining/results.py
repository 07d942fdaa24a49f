"""The results of mining: a self-join, motifs or discords."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, strings, to_arrow
from distindex.display import Tabular, counted
from distindex.errors import InputError
from distindex.index.mining.pairs import concat_pairs, describe_ids, neighbour_ranks, pairs_table, values_of
from distindex.index.mining.plan import MiningPlan
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import Naming
from distindex.index.where.filter import START, START_TIME
from distindex.limits import one_of, whole_number

_VIEWS = ("overlay", "timeline")
#: `contributions` fetches about this many values at a time.
_FETCHED_VALUES = 1 << 22


class Mined(NamedTuple):
    """The pairs that were found at one length."""

    plan: MiningPlan
    rows: np.ndarray


def _stacked(mined: list[Mined]) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of all lengths, and the length of each."""
    lengths = np.repeat([one.plan.job.length for one in mined], [len(one.rows) for one in mined])
    return concat_pairs([one.rows for one in mined]), lengths


class _PairTable(Tabular):
    def __init__(
        self, mined: list[Mined], rows: np.ndarray, ranks: np.ndarray, lengths: np.ndarray, names_length: bool
    ):
        coordinator = mined[0].plan.coordinator
        self._coordinator: Coordinator | None = coordinator
        self._settings = coordinator.settings
        self._measures = {one.plan.job.length: one.plan.job.measure for one in mined}
        self._members = np.stack([rows["window_id"], rows["other_window_id"]])
        self._lengths = lengths
        self._table = pairs_table(coordinator, rows, ranks, lengths if names_length else None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_coordinator": None}  # the index, and so its credentials, stay behind

    @property
    def _source(self) -> Coordinator:
        if self._coordinator is None:
            raise InputError("a result that was pickled has no index to fetch its series from")
        return self._coordinator

    @property
    def _channels(self) -> list[str]:
        """The names of those that were compared."""
        names = self._settings.layout.channels
        chosen = next(iter(self._measures.values())).channels
        return list(names) if chosen is None else [names[at] for at in chosen]

    def __len__(self) -> int:
        return len(self._table)

    def to_arrow(self) -> pa.Table:
        """``rank``, ``distance``, ``id``, ``other_id``, for windows their starts, and both's kept columns.

        If `length` was a list, ``length`` follows ``distance``.
        """
        return self._table

    @property
    def distances(self) -> np.ndarray:
        """The ``distance`` column."""
        return numbers(self._table["distance"].combine_chunks()).copy()

    def contributions(self) -> pa.Table:
        """How much each compared channel adds to each row's distance. The index must be open.

        Returns
        -------
        pyarrow.Table
            A row for each row of the result and channel: ``row`` (from 0), ``channel``, ``distance`` and
            ``share``. The squares of a row's distances add up to the square of its own, weights included, and
            its shares of that add up to 1. At a distance of 0 they are all 0.

        Examples
        --------
        >>> index.discords(3).contributions().to_pandas()  # doctest: +SKIP
        """
        names = self._channels
        if not names:
            raise InputError("contributions are those of channels, but this index has none")
        parts = np.empty((len(self), len(names)))
        for length, measure in self._measures.items():
            own = np.flatnonzero(self._lengths == length)
            values = len(own) * length * self._settings.layout.point_values
            for rows in np.array_split(own, 1 + values // _FETCHED_VALUES):
                subjects, others = (values_of(self._source, ids, length) for ids in self._members[:, rows])
                queries = measure.prepare(measure.compared(subjects))
                parts[rows] = measure.channel_distances(queries, np.arange(len(rows)), others)
        squares = np.square(parts)
        totals = squares.sum(axis=1, keepdims=True)
        row, channel = np.indices(parts.shape).reshape(2, -1)
        columns = {
            "row": to_arrow(row),
            "channel": strings(names).take(to_arrow(channel)),
            "distance": to_arrow(parts.ravel()),
            "share": to_arrow((squares / np.where(totals > 0, totals, 1)).ravel()),
        }
        return pa.table(columns)


class SelfJoin(_PairTable):
    """Each subject's nearest neighbours, by length, by subject and then from the nearest.

    Examples
    --------
    >>> index.self_join().distances  # the matrix profile, for one signal  # doctest: +SKIP
    """

    def __init__(self, mined: list[Mined], names_length: bool):
        rows, lengths = _stacked(mined)
        ranks = np.concatenate([neighbour_ranks(one.rows) for one in mined])
        super().__init__(mined, rows, ranks, lengths, names_length)
        self._naming = Naming.of(self._source.manifest)

    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(numbers(self._table["rank"].combine_chunks()) == 1)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each window's distance to its nearest by its time, or those of whole series as a histogram.

        It goes in the Matplotlib axes `ax` if given. The figure is returned.

        Examples
        --------
        >>> index.self_join().plot()  # doctest: +SKIP
        """
        from distindex.index.query.drawing import members
        from distindex.plots.mining import draw_distances, draw_profile

        firsts = self._firsts()
        layout = self._naming.layout
        if not layout.windowed:
            return draw_distances(self.distances[firsts], ax)
        # The table ends in the subject's kept columns, which may be renamed, and then those of its neighbour.
        rows = self._table.take(to_arrow(firsts))
        kept = layout.schema.names[1:]
        own = rows.columns[rows.num_columns - 2 * len(kept) :]
        columns = {**dict(zip(kept, own, strict=False)), "id": rows["id"], START: rows["start"]}
        if layout.time_type is not None:
            columns[START_TIME] = rows["start_time"]
        windows = members(self._naming, lambda name: columns[name].combine_chunks())
        if len(self._measures) > 1:
            windows = windows._replace(kept={"length": rows["length"].combine_chunks(), **windows.kept})
        return draw_profile(self.distances[firsts], windows, ax)

    def _title(self) -> str:
        return f"SelfJoin: {counted(len(self), 'neighbour')} of {counted(len(self._firsts()), 'subject')}"


class _RankedPairs(_PairTable):
    """A few ranked pairs, whose values can be fetched."""

    _NOUN: ClassVar[str]
    _TIMELINE_TITLE: ClassVar[str]
    _SIGN: ClassVar[int]  # -1 if the farthest come first

    def __init__(self, mined: list[Mined], names_length: bool, k: int):
        rows, lengths = _stacked(mined)
        best = np.argsort(self._SIGN * rows["distance"] / np.sqrt(lengths), kind="stable")[:k]
        super().__init__(mined, rows.take(best), np.arange(len(best)) + 1, lengths[best], names_length)

    def series(self) -> tuple[np.ndarray, np.ndarray]:
        """The subjects and their neighbours in their own units, one for each row. The index must be open.

        They have all the index's channels. Of several lengths, the shorter are padded with NaN.

        Examples
        --------
        >>> unusual, nearest = index.discords(3).series()  # doctest: +SKIP
        """
        subjects, others = (self._values(ids, self._lengths, lambda raw: raw) for ids in self._members)
        return subjects, others

    def _values(
        self, ids: np.ndarray, lengths: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Fetch and convert the windows of each length, and pad them to the longest."""
        distinct = np.unique(lengths).tolist() or [max(self._measures)]
        found = [convert(values_of(self._source, ids[lengths == one], one)) for one in distinct]
        if len(found) == 1:
            return found[0]
        padded = np.full((len(ids), *found[-1].shape[1:]), np.nan)
        for length, values in zip(distinct, found, strict=True):
            padded[lengths == length, ..., :length] = values
        return padded

    def _plot(self, most: int, ax: Any, view: str, units: str) -> Any:
        """The view "both" always makes a new figure."""
        from distindex.index.query.drawing import by_channel, is_original, members_of, timeline_of
        from distindex.plots import mining
        from distindex.plots.figure import Panels
        from distindex.plots.labels import series_labels

        settings = self._settings
        measure = next(iter(self._measures.values()))
        original = is_original(units)
        if view != "overlay" and not settings.windowed:
            raise InputError("a timeline marks windows on their signals, but this index has whole series")
        count = min(len(self), whole_number("most", most, 1))
        if not count:
            return Panels.of(() if ax is None else [""] * np.size(ax), ax).say_empty(f"no {self._NOUN}s")
        ids = self._members[:, :count].ravel()
        lengths = np.tile(self._lengths[:count], 2)
        hits = describe_ids(self._source, ids)
        normalize = False if original else measure.normalize
        values = self._values(
            ids, lengths, lambda raw: by_channel(measure.compared(raw), settings, normalize)
        )
        names = series_labels(members_of(self._source, hits), width=mining.NAME_WIDTH)
        pairs = mining.RankedPairs(
            values[:count],
            values[count:],
            names[:count],
            names[count:],
            self.distances[:count],
            self._channels,
            normalize,
        )
        if view == "overlay":
            return mining.draw_pairs(pairs, ax)
        timeline, found = timeline_of(self._source, hits, int(lengths.min()))
        timeline = timeline._replace(length=lengths)
        if measure.channels is not None:
            chosen = list(measure.channels)
            signals, filled = ([one[chosen] for one in some] for some in (timeline.signals, timeline.filled))
            timeline = timeline._replace(signals=signals, filled=filled)
        placed = mining.PairPositions(timeline, found.owners, found.starts, in_lanes=not original)
        if view == "both":
            return mining.draw_both(pairs, placed, self._TIMELINE_TITLE)
        return mining.draw_on_signals(pairs, placed, self._TIMELINE_TITLE, ax)

    def _title(self) -> str:
        return f"{type(self).__name__}: {counted(len(self), self._NOUN)}"


class Motifs(_RankedPairs):
    """The nearest pairs, from the nearest.

    Examples
    --------
    >>> index.motifs(3).to_pandas()  # doctest: +SKIP
    """

    _NOUN = "pair"
    _SIGN = 1
    _TIMELINE_TITLE = "Motifs, with each one's partner in brackets"

    def plot(self, *, most: int = 6, ax: Any = None, view: str = "overlay", units: str = "compared") -> Any:
        """Draw the first pairs, and return the figure. The index must be open.

        Parameters
        ----------
        most : int
            How many pairs.
        ax : Matplotlib axes, optional
            Draw there, and not in a new figure. With channels, one for each. An overlay puts the pairs side
            by side in them, unless it gets that many for each pair.
        view : {"overlay", "timeline"}
            The two of each pair laid over each other, or windows marked on their whole signals.
        units : {"compared", "original"}
            As for `Neighbors.plot`.

        Examples
        --------
        >>> index.motifs(3).plot(units="original")  # doctest: +SKIP
        """
        return self._plot(most, ax, one_of("view", view, _VIEWS), units)


class Discords(_RankedPairs):
    """The subjects that are least like any other, from the most unusual, each with its `nth` neighbour.

    Examples
    --------
    >>> index.discords(3).to_pandas()  # doctest: +SKIP
    """

    _NOUN = "discord"
    _SIGN = -1
    _TIMELINE_TITLE = "Discords, with each one's nearest neighbour in brackets"

    def plot(self, *, most: int = 3, ax: Any = None, view: str | None = None, units: str = "compared") -> Any:
        """Draw the first discords with their nearest neighbours, and return the figure.

        Parameters
        ----------
        most, ax, units
            As for `Motifs.plot`.
        view : {"overlay", "timeline"}, optional
            By default windows get the timeline and, in a new figure, the overlay below it. Whole series get
            the overlay.

        Examples
        --------
        >>> index.discords(3).plot()  # doctest: +SKIP
        """
        if view is not None:
            return self._plot(most, ax, one_of("view", view, _VIEWS), units)
        if not self._settings.windowed:
            return self._plot(most, ax, "overlay", units)
        return self._plot(most, ax, "both" if ax is None else "timeline", units)
