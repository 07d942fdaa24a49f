"""Telling users, once for each opening of an index, what would make their searches cheaper."""

import logging
from weakref import WeakSet

from distindex.index.format.catalog import Catalog
from distindex.index.query.chunks import Chunk

log = logging.getLogger(__name__)

#: Reading fewer raw series than this is not worth a word.
VERY_MANY = 10_000
_told: WeakSet[Catalog] = WeakSet()


def advise_on_warping(chunk: Chunk) -> None:
    """If the chunk had to make the codes that a build with `warp` stores."""
    coded = chunk.cost.traffic.coded
    if coded >= VERY_MANY and chunk.snapshot.catalog not in _told:
        _told.add(chunk.snapshot.catalog)
        log.warning(
            "a search under time warping read %s raw series, and does so again in each process or if its "
            "memory runs short; after build(warp=True) or rebuild(warp=True), or --warp, it reads only a few",
            f"{coded:,}",
        )
