"""Opening an index's source, with the files that cannot be read set aside if bad data is to be skipped."""

import logging
from dataclasses import replace
from typing import Any

from distindex.engine import Engine
from distindex.errors import InputError
from distindex.index.format.entries import SetAside, Settings, Source
from distindex.index.ingest.moving import as_built, as_listed, check_columns, relocated
from distindex.index.ingest.recipe import Recipe, settle
from distindex.store.objects import Store
from distindex.tables import Dataset, open_dataset
from distindex.tables.lakes import finding
from distindex.tables.lakes.snapshot import UnknownSnapshotError

log = logging.getLogger(__name__)


def require_location(source: Source) -> None:
    if source.location is None:
        raise InputError(
            "this index was built from data in memory, so there is no source to refresh from; append to it, "
            "or build it again with mode 'overwrite' and the same options"
        )


class SourceOpener:
    """For one run, which may open its source several times."""

    def __init__(self, index: Store):
        self._index = index
        #: Files that opened well and failed when their rows were read, with the reasons.
        self.unreadable: dict[str, str] = {}

    def _open(self, data: Any, on_bad: str, **options: Any) -> tuple[Dataset, list[SetAside]]:
        reasons = dict(self.unreadable)
        dataset = open_dataset(
            data,
            storage_options=self._index.options,
            exclude=self._index.uri,
            leave_out=set(self.unreadable),
            set_aside=reasons.__setitem__ if on_bad == "skip" else None,
            **options,
        )
        set_aside = [SetAside(path, reasons[path]) for path in sorted(reasons)]
        if set_aside and not dataset.rows:
            raise InputError(
                "no file of the source can be read, which would leave the index empty; of the first: "
                f"{set_aside[0].reason}"
            )
        return dataset, set_aside

    def first(self, data: Any, recipe: Recipe) -> tuple[Dataset, Settings, Source]:
        """Open data that has not been seen before, and work out how to index it."""
        ids = [recipe.id] if isinstance(recipe.id, str) else list(recipe.id or ())
        dataset, set_aside = self._open(data, recipe.on_bad, read_options=recipe.read_options, text=ids)
        source = Source(
            location=dataset.location,
            read_options=dict(recipe.read_options or {}),
            schema=dataset.schema,
            files=list(dataset.files),
            set_aside=set_aside,
            snapshot=dataset.snapshot,
        )
        return dataset, settle(recipe, dataset), source

    def anew(self, source: Source, recipe: Recipe) -> tuple[Dataset, Settings, Source]:
        """Open an index's source as if it had not been seen before."""
        dataset, settings, found = self.first(self._latest_or_recorded(source), recipe)
        files, copies = as_built(source, list(dataset.files))  # as deletions know them
        return replace(dataset, files=tuple(files)), settings, replace(found, files=files, copies=copies)

    def latest(
        self, source: Source, settings: Settings, place: Any, engine: Engine
    ) -> tuple[Dataset, Source]:
        """Open a source for a refresh: as it is now, or as `place` has it."""
        if place is None:
            return self._reopen(self._latest(source), source, settings)
        return self._reopen(*relocated(source, place, self._index, engine), settings)

    def again(self, source: Source, settings: Settings) -> tuple[Dataset, Source]:
        """Open a source to be read as it was before: as it is now, if that can be known."""
        if source.location is None:
            return Dataset(source.schema, (), None, {}), source
        return self._reopen(self._latest_or_recorded(source), source, settings)

    def as_indexed(self, source: Source, settings: Settings, purpose: str) -> tuple[Dataset, Source]:
        """`again`, but files that are new are left to a refresh, unless others have changed."""
        dataset, now = self.again(source, settings)
        known = set(source.files)
        if not known <= set(now.files):
            log.warning("files of the source have changed, so the %s also refreshes the index", purpose)
            return dataset, now
        return replace(dataset, files=tuple(file for file in dataset.files if file in known)), source

    def _latest(self, source: Source) -> Any:
        if source.snapshot is None:
            return source.location
        return finding.latest(str(source.location), source.snapshot, self._index.options)

    def _latest_or_recorded(self, source: Source) -> Any:
        try:
            return self._latest(source)
        except UnknownSnapshotError as error:
            log.warning("reading the snapshot that was last indexed; for a refresh, %s", error)
        record = source.snapshot or {}
        return finding.recorded(
            str(source.location), record, source.schema, source.files, self._index.options
        )

    def _reopen(self, data: Any, source: Source, settings: Settings) -> tuple[Dataset, Source]:
        check_columns(data, source, settings.layout.columns)
        dataset, set_aside = self._open(
            data,
            settings.on_bad,
            read_options=source.read_options,
            text=settings.layout.id,
            known=as_listed(source),
            like=source.schema,
            required=settings.layout.columns,
        )
        if not dataset.rows:
            raise InputError(f"the source {dataset.location} is now empty; the index is left as it was")
        if added := [name for name in dataset.schema.names if name not in source.schema.names]:
            log.warning(
                "the source has new columns (%s); to keep them, rebuild with columns", ", ".join(added)
            )
        files, copies = as_built(source, list(dataset.files))
        now = replace(source, schema=dataset.schema, files=files, set_aside=set_aside, copies=copies)
        now = replace(now, location=dataset.location, snapshot=dataset.snapshot)
        return replace(dataset, files=tuple(files)), now
