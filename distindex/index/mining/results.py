"""What mining gives: a self-join, motifs or discords."""

from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from distindex.display import Tabular
from distindex.errors import InputError
from distindex.index.mining.rows import described
from distindex.index.mining.table import OTHER, join_table, pairs_table
from distindex.index.protocol.hits import Hits
from distindex.index.query.matched import matched_series, matched_signals
from distindex.index.query.snapshot import Snapshot
from distindex.limits import whole_number
from distindex.search.distances import prepared
from distindex.tables.buffers import numbers


class _Pairs(Tabular):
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


class SelfJoin(_Pairs):
    """Each subject's nearest neighbours, by subject and then from the nearest.

    Examples
    --------
    >>> index.self_join().distances  # the matrix profile, for one signal  # doctest: +SKIP
    """

    def __init__(self, snapshot: Snapshot, rows: np.ndarray):
        self._table = join_table(snapshot, rows)
        self._stride = snapshot.settings.stride
        self._keys = rows["key"][self._firsts()]

    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(numbers(self._table["rank"].combine_chunks()) == 1)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each window's distance to its nearest along the signals, or those of series as a histogram."""
        from distindex.plots.mining import draw_distances, draw_profile

        firsts = self._firsts()
        if self._stride is None:
            return draw_distances(self.distances[firsts], ax)
        ids = self._table["id"].combine_chunks()
        breaks = np.flatnonzero(np.diff(self._keys) != self._stride) + 1
        return draw_profile(self.distances[firsts], breaks, lambda at: ids[firsts[at]].as_py(), ax)

    def _title(self) -> str:
        return f"SelfJoin: {len(self):,} neighbours of {len(self._keys):,} subjects"


class _Picks(_Pairs):
    """A few ranked pairs, whose values can be fetched."""

    _NOUN: ClassVar[str]

    def __init__(self, snapshot: Snapshot, rows: np.ndarray, length: int):
        self._snapshot: Snapshot | None = snapshot
        self._settings = snapshot.settings
        self._length = length
        self._members = described(snapshot, rows["spot"]), described(snapshot, rows["other_spot"])
        self._table = pairs_table(
            snapshot.settings, np.arange(len(rows)) + 1, rows["distance"], *self._members
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_snapshot": None}  # the index, and so its credentials, stay behind

    @property
    def _source(self) -> Snapshot:
        if self._snapshot is None:
            raise InputError("a result that was pickled has no index to fetch its series from")
        return self._snapshot

    def series(self) -> tuple[np.ndarray, np.ndarray]:
        """The subjects and their neighbours in their own units, one for each row. The index must be open."""
        subjects, others = (matched_series(self._source, one.matches, self._length) for one in self._members)
        return subjects, others

    def _first(self, most: int) -> list[Hits]:
        chosen = np.arange(min(len(self), whole_number("most", most, 1)))
        return [one.select(chosen) for one in self._members]

    def _drawn(self, most: int) -> Any:
        from distindex.plots.mining import Drawn, member_label

        settings = self._settings
        shape = (-1, settings.layout.point_values, self._length)
        values = [matched_series(self._source, one.matches, self._length) for one in self._first(most)]
        subjects, others = (prepared(one, settings.normalize).reshape(shape) for one in values)
        shown = self._table.slice(0, len(subjects))
        place = next(
            (name for name in ("start_time", "start") if settings.windowed and name in shown.schema.names),
            None,
        )
        labels, other_labels = [
            [
                member_label(shown[side + "id"][at], place and shown[side + place][at])
                for at in range(len(shown))
            ]
            for side in ("", OTHER)
        ]
        distances = self.distances[: len(shown)]
        return Drawn(
            subjects, others, labels, other_labels, distances, settings.layout.channels, settings.normalize
        )

    def _title(self) -> str:
        return f"{type(self).__name__}: {len(self):,} {self._NOUN}{'' if len(self) == 1 else 's'}"


class Motifs(_Picks):
    """The nearest pairs, from the nearest.

    Examples
    --------
    >>> index.motifs(3).plot()  # doctest: +SKIP
    """

    _NOUN = "pair"

    def plot(self, *, most: int = 6, ax: Any = None) -> Any:
        """Draw the first `most` pairs, each laid over each other. `ax` is one axes, or one for each pair."""
        from distindex.plots.mining import draw_pairs

        return draw_pairs(self._drawn(most), ax)


class Discords(_Picks):
    """The subjects that are least like any other, from the most unusual, each with its nearest neighbour.

    Examples
    --------
    >>> index.discords(3).plot()  # doctest: +SKIP
    """

    _NOUN = "discord"

    def plot(self, *, most: int = 3, ax: Any = None) -> Any:
        """Draw the first `most` over their nearest neighbours, and mark windows on their signals.

        `ax` is one axes, which gets the signals, or for whole series the pairs.
        """
        from distindex.plots.mining import Signals, draw_discords, draw_pairs

        drawn = self._drawn(most)
        if not self._settings.windowed or not len(self):
            return draw_pairs(drawn, ax)
        members = Hits.join(self._first(most))
        found = matched_signals(self._source, members)
        names = dict(zip(found.owners, members.ids(), strict=True))
        signals = [np.atleast_2d(signal.T)[0] for signal in found.signals]
        return draw_discords(drawn, Signals(signals, list(names.values()), found.owners, found.starts), ax)
