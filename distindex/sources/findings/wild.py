"""Listing the claims that were too far from the others to be believed."""

import numpy as np
import pyarrow as pa

from distindex.sources.claims.table import Claims


@np.errstate(over="ignore")
def wild_claims(claims: Claims) -> pa.Table:
    """The table of `Ranking.wild`."""
    found = [(np.zeros(0, np.int64), np.zeros(0, np.uint16), np.zeros(0), np.zeros(0))]
    for group in claims.groups:
        start = group.keys.start
        for block, scales in claims.blocks(group):
            keys = np.repeat(np.arange(len(block.counts)), block.counts)
            wild = np.abs(block.values - scales.center[keys]) > scales.limit[keys]
            found.append(
                (start + keys[wild], block.sources[wild], block.values[wild], scales.center[keys[wild]])
            )
            start += len(block.counts)
    keys, sources, values, medians = map(np.concatenate, zip(*found, strict=True))
    return claims.key_table(
        keys, {"source": claims.sources.take(sources), "value": values, "median": medians}
    )
