"""Listing the claims that were too far from the others to be believed."""

from itertools import accumulate

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.sources.claims.blocks import Block
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.table import Claims


@np.errstate(over="ignore")
def _wild_in(block: Block, scales: Scales) -> tuple[np.ndarray, ...]:
    """The keys, sources and values of a block's wild claims, and the keys' medians."""
    keys = block.keys
    wild = np.abs(block.values - scales.center[keys]) > scales.limit[keys]
    return keys[wild], block.sources[wild], block.values[wild], scales.center[keys[wild]]


def wild_claims(claims: Claims, engine: Engine) -> pa.Table:
    """The table of `Ranking.wild`."""
    starts: list[int] = []
    for group in claims.groups:
        sizes = [block.keys for block in group.blocks]
        starts += accumulate(sizes[:-1], initial=group.keys.start)
    found: list[tuple[np.ndarray, ...]] = [
        (np.zeros(0, np.int64), np.zeros(0, np.uint16), np.zeros(0), np.zeros(0))
    ]
    for (keys, *rest), start in zip(claims.map(_wild_in, claims.groups, engine), starts, strict=True):
        found.append((start + keys, *rest))
    keys, sources, values, medians = map(np.concatenate, zip(*found, strict=True))
    return claims.key_table(
        keys,
        {
            "source": claims.sources.take(sources),
            "value": claims.spell(values),
            "median": claims.spell(medians),
        },
    )
