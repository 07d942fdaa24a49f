"""Adding series that are not in the source. The index's copy of them is then the only one that it knows."""

import secrets
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from distindex.errors import InputError, StoreError
from distindex.index.changes.arriving import Arrival, Numbering, arrival
from distindex.index.changes.continuing import copies_of, folders_of, with_copies
from distindex.index.changes.reports import Appended
from distindex.index.format.catalog import usable
from distindex.index.format.entries import OWN, Bundle, OwnFile, Settings
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.buckets import Buckets
from distindex.index.ingest.committing import Committer, Draft, after
from distindex.index.ingest.losses import left_out, tell_of_left_out
from distindex.index.ingest.plan import plan
from distindex.index.ingest.rewriting import stock_of, to_merge
from distindex.index.ingest.staging.workshop import Workshop
from distindex.index.ingest.writing.bundles import build_bundle
from distindex.store.checksums import hex_checksum
from distindex.store.versions import UnknownOutcomeError

T = TypeVar("T", Bundle, OwnFile)

#: A version remembers the keys of this many appends.
REMEMBERED_KEYS = 1000


class _Append:
    """One append, over all its attempts. What it has written is used again after a race is lost."""

    def __init__(self, committer: Committer, data: Any, key: str | None, read_options: Any):
        self._committer = committer
        self._catalog = committer.catalog
        self._open = partial(arrival, data, index=self._catalog.store, read_options=read_options)
        self._key = None if key is None else hex_checksum(key.encode(errors="surrogateescape"))
        self._settings: Settings | None = None
        self._arrival: Arrival | None = None
        self._numbering: Numbering | None = None
        self._files: list[OwnFile] = []
        self.bundles: list[Bundle] = []

    def _are_usable(self, written: list[T], base: Manifest) -> bool:
        if not written:
            return False
        return usable(written, base.condemned, self._catalog.folders(one.name for one in written)) == written

    def draft(self) -> Draft:
        base = self._committer.latest()
        if self._key in base.own.keys:
            self.bundles = []
            return Draft(base, base)
        if self._arrival is None or self._settings is None:
            self._arrival = self._open(manifest=base, needed=list(folders_of(base)) if base.joined else [])
            self._settings = base.settings
        elif base.settings.layout != self._settings.layout:
            raise InputError("the index was built anew with other columns during this append; run it again")
        if not self._arrival.dataset.rows:
            return Draft(base, base)
        self._catalog.log.check_can_commit()
        keys = base.own.keys if self._key is None else (*base.own.keys, self._key)[-REMEMBERED_KEYS:]
        draft = after(base, operation="append", own=replace(base.own, keys=keys))
        if base.joined is None:
            return Draft(base, self._with_bundles(draft, self._arrival))
        if not self._are_usable(self._files, base):
            self._files = copies_of(self._committer, base, self._arrival.dataset)
        files = with_copies(self._catalog.store, base, self._files)
        return self._committer.reassembling(base, replace(draft, own=replace(draft.own, files=files)))

    def _with_bundles(self, draft: Manifest, new: Arrival) -> Manifest:
        numbering = Numbering.of(draft, new)
        is_as_before = (numbering, draft.settings) == (self._numbering, self._settings)
        if not (is_as_before and self._are_usable(self.bundles, draft)):
            self._numbering = numbering
            self._settings = draft.settings
            self.bundles = self._built(draft.settings, new)
        if not any(bundle.shards for bundle in self.bundles):
            tell_of_left_out(self.bundles)
            raise InputError("nothing is left to append: every row of the data is bad")
        own = [stock_of(draft, bundle) for bundle in draft.bundles if draft.is_own(bundle)]
        tasks = to_merge(own, [stock_of(draft, bundle) for bundle in self.bundles], draft.settings)
        bundles = self._committer.rewriter.replaced(draft, [*draft.bundles, *self.bundles], tasks)
        numbered = draft.own.numbered if numbering is None else numbering.stop
        return replace(draft, bundles=bundles, own=replace(draft.own, numbered=numbered))

    def _built(self, settings: Settings, new: Arrival) -> list[Bundle]:
        committer = self._committer
        store = self._catalog.store
        reading = replace(settings, layout=new.layout)
        prefix = secrets.token_hex(8)
        with closing(Workshop(store, committer.engine, committer.progress, new.dataset, reading)) as shop:
            cutter = Buckets(shop, [])
            _, tasks = plan(cutter.pools[0], [], reading)
            fetches = cutter.fetches(tasks)
            if self._numbering is not None:
                fetches = (partial(self._numbering.content, fetch) for fetch in fetches)
            calls = ((store, prefix, settings, fetch, OWN, len(tasks)) for fetch in fetches)
            return shop.run(build_bundle, calls, len(tasks), "building", "shard")


def _bad_rows(bundles: Iterable[Bundle]) -> int:
    return left_out(bundles).get("bad rows", 0)


def append(committer: Committer, data: Any, key: str | None, read_options: Any) -> tuple[Manifest, Appended]:
    if key is not None and not isinstance(key, str):
        raise InputError(f"key must be text, not {key!r:.40}")
    run = _Append(committer, data, key, read_options)
    try:
        outcome = committer.run(run.draft)
    except UnknownOutcomeError as error:
        if key is not None:
            raise
        raise StoreError(
            f"{error.what}; look at the index's history before you append this data again, or give each "
            "append a key, which makes that safe"
        ) from None
    tell_of_left_out(run.bundles)
    base, manifest = outcome.base, outcome.manifest
    assert base is not None
    skipped = _bad_rows(manifest.bundles) - _bad_rows(base.bundles) if base.joined else _bad_rows(run.bundles)
    return manifest, Appended(manifest.version, manifest.count - base.count, skipped)
