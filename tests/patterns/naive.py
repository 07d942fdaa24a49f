"""The method in plain Python, a bar and a run at a time."""

import math
from itertools import combinations, pairwise
from typing import NamedTuple


class Point(NamedTuple):
    bar: int
    price: float
    band: float
    kind: int
    known: int


def percent_b(window):
    """Summed about the last price, as the library does, so that ties in %b fall the same way."""
    total = squares = 0.0
    for price in window:
        gap = window[-1] - price
        total += gap
        squares += gap * gap
    above = total / len(window)
    deviation = math.sqrt(max(squares / len(window) - above * above, 0.0))
    return 0.5 + above / (4 * deviation) if deviation else 0.5


def smoothed(closes, smooth):
    if smooth == 1:
        return closes
    means = []
    for i, close in enumerate(closes):
        recent, total = closes[max(0, i - smooth + 1) : i + 1], 0.0
        for other in recent:
            total += other - close
        means.append(close + total / len(recent))
    return means


def segment(closes, min_move, *, smooth=1, period=20, window=10, reversal=0.02, min_band_move=0.1, length=5):
    """The fixed points, and for each event the number of points then fixed with the last `length` points."""
    prices = smoothed([float(close) for close in closes], smooth)
    band, zigzag, fixed, events, newest = {}, [], 0, [], None
    for now in range(period - 1, len(prices)):
        band[now] = percent_b(prices[now - period + 1 : now + 1])
        bars = range(max(now - window, newest.bar + 1 if newest else period - 1), now)
        for kind in ((-newest.kind,) if newest else (1, -1)) if bars else ():
            best = max(bars, key=lambda bar: (kind * band[bar], bar))
            if kind * (band[best] - band[now]) > reversal:
                newest = Point(best, prices[best], band[best], kind, now)
                break
        if newest is None or newest.known != now:
            continue
        if len(zigzag) - fixed == 2:
            c, d = zigzag[-2:]
            if d.kind * (d.band - c.band) < min_band_move or d.kind * (d.price - c.price) < min_move:
                zigzag[-2:] = [newest if c.kind * (newest.price - c.price) > 0 else c]
                continue
            zigzag[fixed] = c._replace(known=now)
            fixed += 1
        zigzag.append(newest)
        if len(zigzag) >= length:
            events.append((fixed, zigzag[-length:]))
    return zigzag[:fixed], events


def same_permutation(query, run, tolerance):
    return query[0].kind == run[0].kind and all(
        abs(query[j].price - query[i].price) <= tolerance
        or (query[j].price > query[i].price) == (run[j].price > run[i].price)
        for i, j in combinations(range(len(query)), 2)
        if query[i].kind == query[j].kind
    )


def distance(query, run, amplitude_weight=1.0, time_weight=0.0, scale=1.0):
    heights = lengths = 0.0
    for (a, b), (c, d) in zip(pairwise(query), pairwise(run), strict=True):
        heights += abs(abs(b.price - a.price) - scale * abs(d.price - c.price))
        lengths += abs((b.bar - a.bar) - (d.bar - c.bar))
    return (amplitude_weight * heights + time_weight * lengths) / (len(query) - 1)


def trend(points, end, horizon, trend_move):
    if end + horizon >= len(points):
        return "undefined"
    move = points[end + horizon].price - points[end].price
    return "up" if move >= trend_move else "down" if move <= -trend_move else "notrend"


def matches(points, query, *, max_distance, tie_tolerance, trend_move, horizon=1, relative=False, **weights):
    """(distance, first bar, trend) of every similar run, nearest first."""
    found = []
    for start in range(len(points) - len(query) + 1):
        run = points[start : start + len(query)]
        if same_permutation(query, run, tie_tolerance):
            away = distance(query, run, scale=query[-1].price / run[-1].price if relative else 1.0, **weights)
            if away < max_distance:
                found.append((away, run[0].bar, trend(points, start + len(query) - 1, horizon, trend_move)))
    return sorted(found)


def prediction(trends, margin=0.05):
    known = [trend for trend in trends if trend != "undefined"]
    if not known:
        return "undefined"
    up, down, flat = (known.count(trend) for trend in ("up", "down", "notrend"))
    if up == down or (abs(up - down) - flat) / len(known) < margin:
        return "notrend"
    return "up" if up > down else "down"
