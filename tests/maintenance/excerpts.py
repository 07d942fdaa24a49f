"""Treat small indexes as large ones, count what a refresh opens, and hold it to a plan of the whole."""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from distindex.index.format import coverage, lists
from distindex.index.ingest import comparing, excerpts
from distindex.index.ingest.committing import Committer
from tests.maintenance.faults import intercepted

#: For a test that takes `root` or `engine`: its run on S3 or on Ray is a slow test.
slow_on_s3 = pytest.mark.parametrize(
    "root", ["disk", pytest.param("s3", marks=pytest.mark.slow)], indirect=True
)
slow_on_ray = pytest.mark.parametrize(
    "engine", ["local", pytest.param("ray", marks=pytest.mark.slow)], indirect=True
)


@pytest.fixture
def as_large(monkeypatch):
    """Every index is planned in excerpts, has lists of a few rows, and is compared by many tasks."""
    monkeypatch.setattr(excerpts, "LARGE", 0)
    monkeypatch.setattr(comparing, "TASK_FILES", 8)
    monkeypatch.setattr(coverage, "_FOLDER_FILES", 1)
    monkeypatch.setattr(lists, "LIST_BYTES", 6000)


@contextmanager
def counted():
    """Count the objects that are read and the lists that are decoded, by name, and the files planned."""
    counts = Counter()
    decoded = set()
    columns, build = lists.StoredList.columns, Committer._build

    def decoding(stored, *names):
        if stored.pointer not in decoded:
            decoded.add(stored.pointer)
            counts[f"decoded {stored.OBJECT}"] += 1
        return columns(stored, *names)

    def planning(committer, dataset, draft, excerpt=None):
        counts["planned files"] += len(dataset.files)
        counts["whole plans"] += excerpt is None
        return build(committer, dataset, draft, excerpt)

    def reading(moment, operation, key):
        if (moment, operation) == ("before", "read"):
            counts[key.rpartition("/")[2]] += 1
            counts["reads"] += 1

    with (
        patch.object(lists.StoredList, "columns", decoding),
        patch.object(Committer, "_build", planning),
        intercepted(None, reading),
    ):
        yield counts


def night(index, **options):
    with counted() as counts:
        index.refresh(**options)
    return counts


def assert_as_planned_whole(index):
    """Listing and planning the whole source finds the same files, and no bundle to build or to drop."""
    committer = Committer(index._session.catalog, index._session.engine, False)
    latest = committer.latest()
    dataset, source = committer.opener.open_unchanged(latest.source, latest.settings)
    assert set(source.files) == set(latest.source.files)
    assert (source.schema, source.snapshot) == (latest.source.schema, latest.source.snapshot)
    whole = committer._assemble(dataset, latest)

    def covered(manifest):
        return {
            one.name: one.coverage and one.coverage._replace(is_undersized=None) for one in manifest.bundles
        }

    assert (covered(whole), whole.joined) == (covered(latest), latest.joined)
