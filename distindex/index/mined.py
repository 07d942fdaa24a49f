"""The side of an open index that mines it: the self-join, motifs and discords."""

from __future__ import annotations

import logging
import os
from typing import TYPE_CHECKING, Any, overload

from distindex.index.versioned import Versioned
from distindex.limits import MAX_K, one_of, whole_number
from distindex.store.objects import Store

if TYPE_CHECKING:
    from distindex.index.mining.joining import SelfJoined
    from distindex.index.mining.results import Discords, Motifs, SelfJoin

log = logging.getLogger(__name__)


def _note_alone(count: int) -> None:
    if count:
        log.warning("subjects with no possible neighbour have no row; there are %s", f"{count:,}")


class Mined(Versioned):
    """A base of `Index`. Mining is imported late, so that searches start sooner."""

    @overload
    def self_join(self, k: int = 1, *, output: None = None, **options: Any) -> SelfJoin: ...
    @overload
    def self_join(self, k: int = 1, *, output: str | os.PathLike[str], **options: Any) -> SelfJoined: ...
    def self_join(  # type: ignore[misc]
        self,
        k: int = 1,
        *,
        where: Any = None,
        among: Any = None,
        exclusion: int | None = None,
        length: int | None = None,
        skip_flat: bool | float = False,
        output: str | os.PathLike[str] | None = None,
        mode: str = "resume",
    ) -> SelfJoin | SelfJoined:
        """The k nearest neighbours of every series or window, exactly. With k = 1, the matrix profile.

        A subject is never its own neighbour. One that has no neighbour has no row.

        Parameters
        ----------
        k : int
            How many for each subject.
        where, among : optional
            Filters for the subjects, and for their possible neighbours. Both default to everything.
        exclusion : int, optional
            For windows: those of a subject's own signal that start within this many points of it are no
            neighbours. By default a quarter of the length.
        length : int, optional
            For windows: their points, if not the index's. An index with ``window="any"`` needs it.
        skip_flat : bool or float
            Leave out the subjects that are constant, or whose values span no more than this.
        output : path or URI, optional
            A folder to write Parquet parts to, for a result of any size. ``_SUCCESS`` appears once all are
            written, and a run that was stopped goes on from its finished parts.
        mode : {"resume", "overwrite"}
            What to do with another run's results in `output`: refuse, or replace them.

        Examples
        --------
        >>> index.self_join(k=10, output="s3://lake/neighbours/")  # doctest: +SKIP
        SelfJoined(version=7, subjects=1000000, written=244, reused=0)
        """
        from distindex.index.mining.joining import joined_in_memory, joined_to_folder
        from distindex.index.mining.mine import Mine
        from distindex.index.mining.results import SelfJoin

        k = whole_number("k", k, 1, MAX_K)
        one_of("mode", mode, ("resume", "overwrite"))
        mine = Mine(self._holding, k, where, among, exclusion, length, skip_flat)
        if output is None:
            rows, alone = joined_in_memory(mine, k)
            _note_alone(alone)
            return SelfJoin(mine.snapshot, rows)
        done, alone = joined_to_folder(
            mine, k, Store(output, self._catalog.store.options), mode == "overwrite"
        )
        _note_alone(alone)
        return done

    def motifs(
        self,
        k: int = 10,
        *,
        where: Any = None,
        among: Any = None,
        exclusion: int | None = None,
        length: int | None = None,
        skip_flat: bool | float = False,
    ) -> Motifs:
        """The k most alike pairs, exactly; fewer if there are not k.

        These are the rows of ``self_join(1)`` by rising distance. A row is passed over if either member is
        within `exclusion` of a member of an earlier motif. `where`, `among`, `length` and `skip_flat` are
        as for `self_join`.

        Examples
        --------
        >>> index.motifs(5, skip_flat=True).to_pandas()  # doctest: +SKIP
        """
        from distindex.index.mining.mine import Mine
        from distindex.index.mining.motifs import motifs
        from distindex.index.mining.results import Motifs

        k = whole_number("k", k, 1, MAX_K)
        mine = Mine(self._holding, 1, where, among, exclusion, length, skip_flat)
        return Motifs(mine.snapshot, motifs(mine, k), mine.job.length)

    def discords(
        self,
        k: int = 10,
        *,
        where: Any = None,
        among: Any = None,
        exclusion: int | None = None,
        length: int | None = None,
        skip_flat: bool | float = False,
    ) -> Discords:
        """The k series or windows that are farthest from their nearest neighbours, exactly.

        These are the rows of ``self_join(1)`` by falling distance. A row is passed over if its subject is
        within `exclusion` of an earlier discord. `where`, `among`, `length` and `skip_flat` are as for
        `self_join`.

        Examples
        --------
        >>> index.discords(3, where="day = 2026-03-09", among="day < 2026-03-09")  # doctest: +SKIP
        """
        from distindex.index.mining.discords import discords
        from distindex.index.mining.mine import Mine
        from distindex.index.mining.results import Discords

        k = whole_number("k", k, 1, MAX_K)
        mine = Mine(self._holding, 1, where, among, exclusion, length, skip_flat)
        rows, alone = discords(mine, k)
        _note_alone(alone)
        return Discords(mine.snapshot, rows, mine.job.length)
