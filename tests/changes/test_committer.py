"""A new kind of commit is one function that returns a `Draft`."""

from distindex.engine import get_engine
from distindex.index.format.catalog import Catalog
from distindex.index.ingest.committing import Committer, Draft, successor
from distindex.store.objects import Store
from tests import naive
from tests.maintenance.faults import stalled

WALKS = naive.walks(30, 32)


def test_a_draft_is_made_again_from_the_version_that_beat_it(build):
    index = build(WALKS[:10], shard_size=10)  # so that no append merges
    index.append(WALKS[10:20])
    committer = Committer(Catalog(Store(index.uri)), get_engine("local"), progress=False)
    bases = []

    def first_bundle_only() -> Draft:
        base = committer.latest()
        bases.append(base.version)
        return Draft(base, successor(base, operation="truncate", bundles=[base.bundles[0]]))

    with stalled(index.uri, "before create versions/", lambda: index.append(WALKS[20:])):
        outcome = committer.run(first_bundle_only)
    assert (bases, outcome.dropped) == ([2, 3], 2)
    assert (index.reload(), len(index), index.history()[-1].operation) == (4, 10, "truncate")
    assert index.verify().shards == 1
