"""The results of mining: a self-join, motifs or discords."""

from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.display import Tabular, counted
from distindex.errors import InputError
from distindex.index.hits import Hits
from distindex.index.mining.pairs import describe_ids, join_table, pairs_table
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import Naming, matched_series
from distindex.index.where.filter import START, START_TIME
from distindex.limits import one_of, whole_number

_VIEWS = ("overlay", "timeline")


class _PairTable(Tabular):
    _table: pa.Table

    def __len__(self) -> int:
        return len(self._table)

    def to_arrow(self) -> pa.Table:
        """``rank``, ``distance``, ``id``, ``other_id``, for windows their starts, and both's kept columns."""
        return self._table

    @property
    def distances(self) -> np.ndarray:
        """The ``distance`` column."""
        return numbers(self._table["distance"].combine_chunks()).copy()


class SelfJoin(_PairTable):
    """Each subject's nearest neighbours, by subject and then from the nearest.

    Examples
    --------
    >>> index.self_join().distances  # the matrix profile, for one signal  # doctest: +SKIP
    """

    def __init__(self, coordinator: Coordinator, rows: np.ndarray):
        self._table = join_table(coordinator, rows)
        self._naming = Naming.of(coordinator.manifest)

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
        return draw_profile(self.distances[firsts], windows, ax)

    def _title(self) -> str:
        return f"SelfJoin: {counted(len(self), 'neighbour')} of {counted(len(self._firsts()), 'subject')}"


class _RankedPairs(_PairTable):
    """A few ranked pairs, whose values can be fetched."""

    _NOUN: ClassVar[str]
    _TIMELINE_TITLE: ClassVar[str]

    def __init__(self, coordinator: Coordinator, rows: np.ndarray, length: int):
        self._coordinator: Coordinator | None = coordinator
        self._settings = coordinator.settings
        self._length = length
        self._members = (
            describe_ids(coordinator, rows["window_id"]),
            describe_ids(coordinator, rows["other_window_id"]),
        )
        self._table = pairs_table(
            coordinator.settings, np.arange(len(rows)) + 1, rows["distance"], *self._members
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_coordinator": None}  # the index, and so its credentials, stay behind

    @property
    def _source(self) -> Coordinator:
        if self._coordinator is None:
            raise InputError("a result that was pickled has no index to fetch its series from")
        return self._coordinator

    def series(self) -> tuple[np.ndarray, np.ndarray]:
        """The subjects and their neighbours in their own units, one for each row. The index must be open.

        Examples
        --------
        >>> unusual, nearest = index.discords(3).series()  # doctest: +SKIP
        """
        subjects, others = (matched_series(self._source, one.matches, self._length) for one in self._members)
        return subjects, others

    def _plot(self, most: int, ax: Any, view: str, units: str) -> Any:
        """The view "both" always makes a new figure."""
        from distindex.index.query.drawing import by_channel, is_original, members_of, timeline_of
        from distindex.plots import mining
        from distindex.plots.figure import Panels
        from distindex.plots.labels import series_labels

        settings = self._settings
        channels = settings.layout.channels
        original = is_original(units)
        if view != "overlay" and not settings.windowed:
            raise InputError("a timeline marks windows on their signals, but this index has whole series")
        count = min(len(self), whole_number("most", most, 1))
        if not count:
            return Panels.of(() if ax is None else [""] * np.size(ax), ax).say_empty(f"no {self._NOUN}s")
        hits = Hits.join([side.select(np.arange(count)) for side in self._members])
        normalize = settings.normalize and not original
        values = by_channel(matched_series(self._source, hits.matches, self._length), settings, normalize)
        names = series_labels(members_of(self._source, hits), width=mining.NAME_WIDTH)
        pairs = mining.RankedPairs(
            values[:count],
            values[count:],
            names[:count],
            names[count:],
            self.distances[:count],
            channels,
            normalize,
        )
        if view == "overlay":
            return mining.draw_pairs(pairs, ax)
        timeline, found = timeline_of(self._source, hits, self._length)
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
    """The subjects that are least like any other, from the most unusual, each with its nearest neighbour.

    Examples
    --------
    >>> index.discords(3).to_pandas()  # doctest: +SKIP
    """

    _NOUN = "discord"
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
