"""The side of an open index that holds a version, and changes and looks after the index."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any, Self, TypeVar

from distindex.index.changes.reports import Appended, Compacted, Deleted, Erased
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest
from distindex.index.holding import Holding, Reference
from distindex.index.ingest.reports import Refreshed, Repaired
from distindex.index.upkeep.history import History, history, restore
from distindex.index.upkeep.vacuum import Vacuumed, vacuum
from distindex.index.upkeep.verification import Verified, find_damage, verify
from distindex.limits import non_negative, whole_number

T = TypeVar("T")


class Versioned:
    """The base of `Index`. What changes an index is imported late, so that searches start sooner."""

    def __init__(self, held: Holding | Reference, remove: Callable[[], object] | None = None):
        self._held = held
        self._remove = remove  # a temporary index's folder; a copy does not get this

    def __reduce__(self) -> tuple[Any, ...]:
        held = self._held
        return type(self), (held if isinstance(held, Reference) else held.reference(),)

    @property
    def _holding(self) -> Holding:
        # Not while unpickling: an error there would kill a pool's process, and not reach the caller.
        if isinstance(self._held, Reference):
            self._held = Holding.of(self._held)
        elif self._held.is_inherited:
            self._held = self._held.for_a_child()
        return self._held

    @property
    def _manifest(self) -> Manifest:
        return self._holding.overview.manifest

    @property
    def _catalog(self) -> Catalog:
        return self._holding.catalog

    def close(self) -> None:
        """Free the workers, and remove the index if it is temporary. Results keep their tables."""
        if isinstance(self._held, Holding):
            self._holding.close()
        if self._remove is not None:
            self._remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def uri(self) -> str:
        """Where the index lies."""
        return self._catalog.store.uri

    @property
    def version(self) -> int:
        """The version that is open. `reload` moves to the latest."""
        return self._manifest.version

    @property
    def source(self) -> str | list[str] | None:
        """Where a refresh reads from; None if the index was built from data in memory."""
        return self._manifest.source.location

    def _moved(self, manifest: Manifest, report: T) -> T:
        self._holding.move_to(manifest)
        return report

    def refresh(
        self, source: Any = None, *, on_bad: str | None = None, max_skipped: int | float | str | None = None
    ) -> Refreshed:
        """Rebuild the shards whose source files were added, changed or removed, and move to the new version.

        With no change, nothing is built or committed. Several refreshes may run at once.

        Parameters
        ----------
        source : path, glob, URI, list of those, Delta or Iceberg table or Arrow dataset, optional
            Where the source is from now on. The shards of files that are the same there are reused.
        on_bad : {"error", "skip"}, optional
            For this refresh alone; by default as the index was built. "skip" leaves out bad rows, and sets
            aside files that cannot be read, which the next refresh tries again.
        max_skipped : int, float or str, optional
            Commit nothing if more would be skipped of the new and changed files: a number of rows, or a
            share such as ``0.01`` or ``"1%"``.

        Examples
        --------
        >>> index.refresh(on_bad="skip", max_skipped=0.01)  # doctest: +SKIP
        Refreshed(version=8, built=1, reused=99, dropped=0, skipped=0)
        """
        return self._moved(*self._holding.builder.refresh(source, on_bad, max_skipped))

    def rebuild(self, **changed_options: Any) -> Refreshed:
        """Build every shard again under the stored settings, and move to the new version.

        `changed_options` are those of `build` that say how to read and index the source; the others stay.
        Series that have no source are built from the index's own copy.

        Examples
        --------
        >>> index.rebuild(shard_size=100_000)  # doctest: +SKIP
        Refreshed(version=9, built=12, reused=0, dropped=100, skipped=0)
        """
        return self._moved(*self._holding.builder.rebuild(changed_options))

    def repair(self, *, since: int | None = None) -> Repaired:
        """Verify the latest version, build its damaged shards again, and move to the result.

        With nothing damaged, nothing is committed. `since` is as for `verify`.

        Examples
        --------
        >>> index.repair()  # doctest: +SKIP
        Repaired(version=10, repaired=1)
        """
        holding = self._holding
        since = None if since is None else whole_number("since", since, 1)
        _, damage = find_damage(
            holding.catalog, holding.catalog.latest(), holding.engine, since, holding.progress
        )
        return self._moved(*holding.builder.repair(set(damage)))

    def append(
        self, data: Any, *, key: str | None = None, read_options: Mapping[str, Any] | None = None
    ) -> Appended:
        """Add series that are not in the source, in one commit, and move to the new version.

        They outlive refreshes and rebuilds. If the index names series by position, theirs go on counting.

        Parameters
        ----------
        data
            Anything that `build` takes, with the columns that the index reads.
        key : str, optional
            Names this append. If one of the last thousand had the same key, nothing is added, so a job that
            may be run twice is safe.
        read_options : mapping, optional
            For text files; by default those of the build.

        Examples
        --------
        >>> index.append(frame, key="2026-03-01")  # doctest: +SKIP
        Appended(version=9, added=1000, skipped=0)
        """
        from distindex.index.changes.appending import append

        return self._moved(*append(self._holding.builder.committer(), data, key, read_options))

    def delete(self, where: Any) -> Deleted:
        """Take the series that pass `where` out of every answer, and move to the new version.

        Their values stay in the shards until `compact` or `erase`, and older versions still show them. A
        series of the source stays deleted until its file changes.

        Examples
        --------
        >>> index.delete("id in (7, 8)")  # doctest: +SKIP
        Deleted(version=10, deleted=2)
        """
        from distindex.index.changes.deleting import delete

        return self._moved(*delete(self._holding.builder.committer(), where))

    def compact(self, *, share: float = 0.5) -> Compacted:
        """Write again the shards of which more than `share` is deleted, and move to the new version."""
        from distindex.index.changes.compacting import compact

        return self._moved(*compact(self._holding.builder.committer(), non_negative("share", share, 1)))

    def erase(self, where: Any = None) -> Erased:
        """Delete the series that pass `where`, and remove from the store all that the index no longer shows.

        Every older version expires. Afterwards no object of the index holds the id or the values of a series
        that was deleted, now or before, or that a refresh dropped.

        Examples
        --------
        >>> index.erase("id = patient-7")  # doctest: +SKIP
        Erased(version=13, deleted=1, objects=41)
        """
        from distindex.index.changes.erasing import erase

        return self._moved(*erase(self._holding.builder.committer(), where))

    def reload(self) -> int:
        """Move to the latest version, and return its number. Nothing is written, and warm shards stay warm.

        Examples
        --------
        >>> index.reload()  # doctest: +SKIP
        9
        """
        if isinstance(self._held, Reference):  # whose own version may have been vacuumed by now
            self._held = replace(self._held, version=Catalog(self._held.store).versions()[-1])
        elif self._catalog.log.latest() != self.version:
            self._holding.move_to(self._catalog.latest(like=self._manifest))
        return self.version

    def history(self) -> History:
        """Every version of the index, oldest first."""
        return history(self._catalog)

    def restore(self, version: int) -> int:
        """Commit an earlier version's content as a new version, move to it, and return its number."""
        manifest = restore(self._catalog, whole_number("version", version, 1))
        self._holding.move_to(manifest)
        return manifest.version

    def verify(self, *, since: int | None = None) -> Verified:
        """Read every object and test every shard's bounds; raise CorruptError, naming what is damaged.

        With `since`, the shards that this earlier version already had are passed over.
        """
        since = None if since is None else whole_number("since", since, 1)
        return verify(self._catalog, self._manifest, self._holding.engine, since, self._holding.progress)

    def vacuum(
        self,
        *,
        retain: str | timedelta = timedelta(days=7),
        grace: str | timedelta = timedelta(days=1),
        dry_run: bool = True,
    ) -> Vacuumed:
        """Delete what no retained version needs. By default, only say what would go.

        Parameters
        ----------
        retain : str or timedelta
            Keep every version that was the latest at some time this recent. The latest always stays.
        grace : str or timedelta
            Keep uncommitted shards this recent, which a running writer may still want.
        dry_run : bool
            False really deletes.
        """
        return vacuum(self._catalog, retain, grace, bool(dry_run))
