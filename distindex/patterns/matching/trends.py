"""What followed a turning point, and the prediction from what followed its matches."""

import numpy as np

TRENDS = ("up", "down", "notrend", "undefined")
UP, DOWN, NOTREND, UNDEFINED = range(4)


def label(prices: np.ndarray, ends: np.ndarray, horizon: int, trend_move: float) -> np.ndarray:
    """The trend of each point at the positions `ends` of a zigzag's `prices`."""
    later = ends + horizon
    move = prices[np.minimum(later, len(prices) - 1)] - prices[ends]
    trends = np.full(len(ends), NOTREND, np.int8)
    trends[move >= trend_move] = UP
    trends[move <= -trend_move] = DOWN
    trends[later >= len(prices)] = UNDEFINED
    return trends


def predict(counts: np.ndarray, margin: float) -> np.ndarray:
    """The prediction from each row of counts of the four trends; undefined if no match has one."""
    up, down, flat = counts[..., UP], counts[..., DOWN], counts[..., NOTREND]
    known = up + down + flat
    clear = ((np.abs(up - down) - flat) / np.maximum(known, 1) >= margin) & (up != down)
    return np.where(known == 0, UNDEFINED, np.where(clear, np.where(up > down, UP, DOWN), NOTREND))
