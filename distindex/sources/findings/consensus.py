"""One number for each key."""

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.sources.agreement.kernels import TALLIES
from distindex.sources.agreement.tiles import tally_block
from distindex.sources.claims.blocks import Block
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.table import Claims
from distindex.sources.scoring.calibration import Calibration, calibrate
from distindex.sources.scoring.combining import combine, precisions
from distindex.sources.settings import check_choice


def _plain(block: Block, scales: Scales, weights: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray]:
    return combine(block, scales, weights, method), block.counts


def _calibrated(block: Block, scales: Scales, calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    return calibration.values(block, scales), block.counts


def consensus_values(claims: Claims, engine: Engine, method: str) -> pa.Table:
    """The table of `Ranking.consensus` for numbers."""
    check_choice("method", method, ("weighted", "median", "mean"))
    width = len(claims.sources)
    found = [(np.zeros(0), np.zeros(0, np.int64))]
    for groups in claims.topics():
        weights = np.ones(width)
        if method == "weighted":
            tallies = claims.map(tally_block, groups, engine, width)
            weights = precisions(sum(tallies, np.zeros((TALLIES, width))))
        if method == "weighted" and claims.known is not None:
            found += claims.map(_calibrated, groups, engine, calibrate(claims, groups, weights, engine))
        else:
            found += claims.map(_plain, groups, engine, weights, method)
    values, counts = map(np.concatenate, zip(*found, strict=True))
    return claims.key_table(claims.rows(), {"value": pa.array(values, from_pandas=True), "sources": counts})
