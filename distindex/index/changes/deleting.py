"""Deleting series: a version says which rows of its bundles are gone, and no shard is written again."""

import secrets
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.changes.marking import Marked, Marking, groups_by_partition, has_live_part, mark
from distindex.index.changes.reports import Deleted
from distindex.index.format.chains import signal_numbers
from distindex.index.format.entries import Deletion
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.committing import Committer, Draft, after
from distindex.index.ingest.omitting import file_digest
from distindex.index.protocol.scope import Scopes
from distindex.index.where.filter import Filter, is_about_windows


def _marks(committer: Committer, marking: Marking, base: Manifest, where: Any) -> tuple[Filter, list[Marked]]:
    scope = Scopes(base).of(where)
    if scope.where is None:
        raise InputError("delete takes a filter, and this one is empty; nothing was deleted")
    if is_about_windows(scope.where.root):
        raise InputError(
            "delete removes series, and not some of their windows, so its filter cannot test start or "
            "start_time; filter on the id or on kept columns"
        )
    bundles = [base.bundles[number] for number in np.unique(base.shards.bundles[scope.possible]).tolist()]
    calls = [(marking, scope.where, one, base.deleted.get(one.name), base.is_own(one)) for one in bundles]
    return scope.where, list(filter(None, committer.tasks(mark, calls, "deleting")))


def _with_files(base: Manifest, marks: list[Marked]) -> list[Deletion]:
    """The version's deletions afterwards. The new ones name the files that hold their series now."""
    by_partition = groups_by_partition(base.settings.layout)
    wanted = {place for marked in marks for place in marked.places}
    digests = defaultdict(list)
    for file in base.files if wanted else ():
        # As a bundle's rows spell a name that is not UTF-8.
        place = (file.partition if by_partition else file.path).encode(errors="backslashreplace").decode()
        if place in wanted:
            digests[place].append(file_digest(file))
    new = {
        one.bundle: replace(one, groups=[*one.groups, *(digests[place] for place in places)])
        for one, places, _ in marks
    }
    return [*(one for one in base.deletions if one.bundle not in new), *new.values()]


def _cuts_a_signal(
    committer: Committer, marking: Marking, draft: Manifest, where: Filter, signals: pa.Table
) -> bool:
    if not draft.is_chained or (draft.settings.layout.has_ids and where.root.columns == {"id"}):
        return False
    shared = committer.engine.share(signals)
    calls = [(marking, shared, one, draft.deleted.get(one.name)) for one in draft.bundles if one.shards]
    return any(committer.tasks(has_live_part, calls, "checking"))


def delete(committer: Committer, where: Any) -> tuple[Manifest, Deleted]:
    catalog = committer.catalog

    def draft() -> Draft:
        base = committer.latest()
        catalog.log.check_can_commit()
        joined = base.joined
        marking = Marking(
            catalog.store, base.settings, joined.across if joined else None, secrets.token_hex(8)
        )
        checked, marks = _marks(committer, marking, base, where)
        if not marks:
            return Draft(base, base)
        marked = after(base, operation="delete", deletions=_with_files(base, marks))
        if joined is None:
            return Draft(base, marked)
        signals = pa.concat_tables(one.signals for one in marks)
        if _cuts_a_signal(committer, marking, marked, checked, signals):
            # The parts beside those that go hold copies of their points, and must be built again.
            return committer.reassembling(base, marked)
        count = int(signal_numbers(signals, base.settings.layout).max()) + 1
        left = joined._replace(signals=joined.signals - count, parts=joined.parts - len(signals))
        return Draft(base, replace(marked, joined=left))

    outcome = committer.run(draft)
    assert outcome.base is not None
    return outcome.manifest, Deleted(outcome.manifest.version, outcome.base.count - outcome.manifest.count)
