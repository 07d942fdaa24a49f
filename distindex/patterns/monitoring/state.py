"""A monitor's state, and the JSON document that it is saved as. docs/patterns-method.md specifies it."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, LimitError, NotFoundError
from distindex.patterns.matching.history import History
from distindex.patterns.reading.splits import Split, split_ratio
from distindex.patterns.settings import Settings, amount, whole
from distindex.patterns.stream import Stream
from distindex.patterns.turning.segmentation import POINT, Segmenter
from distindex.store.checksums import damaged, seal, unseal
from distindex.store.objects import Store
from distindex.times.calendars import Clock
from distindex.times.parsing import parse_time

KIND, FORMAT = "monitor", 1
MAX_BYTES = 1 << 30
_FIELDS = POINT.names or ()
# Version 0.1 saved "UTC" also for times of several offsets, so a known UTC is spelled another way.
_KNOWN_UTC = "+00:00"
_INT64 = (-(2**63), 2**63 - 1)


@dataclass
class State:
    """Everything that a monitor knows.

    `clock` and `latest`, the latest tick, are None before the first. `open_bar` is the start and the
    close so far of the bar being aggregated. `declared` is every split that was given a time.
    `zone_unknown` is set if the clock's UTC may only stand in for offsets that changed. `foreign_offsets`
    are the clock's and a tick's when no zone could explain their difference; they are not saved.
    """

    stream: Stream
    symbol: str | None = None
    searching: bool = True
    clock: Clock | None = None
    latest: int | None = None
    open_bar: tuple[int, float] | None = None
    declared: list[Split] = field(default_factory=list)
    zone_unknown: bool = False
    foreign_offsets: tuple[int, int] | None = None


def _columns(points: np.ndarray) -> dict[str, list[Any]]:
    return {name: points[name].tolist() for name in _FIELDS}


def save(state: State, store: Store) -> None:
    """Write a state, whole or not at all."""
    stream, segmenter = state.stream, state.stream.segmenter
    clock = state.clock
    if clock and clock.zone == "UTC" and not (clock.numbers or state.zone_unknown):
        clock = replace(clock, zone=_KNOWN_UTC)
    data = seal(
        {
            "kind": KIND,
            "format": FORMAT,
            "settings": asdict(stream.settings),
            "symbol": state.symbol,
            "searching": bool(state.searching),
            "clock": clock and asdict(clock),
            "latest": state.latest,
            "open_bar": state.open_bar,
            "declared_splits": [(str(split.time), split.ratio) for split in state.declared],
            "due_splits": stream.splits,
            "bars": segmenter.bars,
            "last_candidate": segmenter.last,
            "seeking": segmenter.seeking,
            "recent_times": segmenter.times.tolist(),
            "recent_closes": segmenter.closes.tolist(),
            "warming": stream.warming,
            "min_move": stream.history and stream.history.thresholds.min_move,
            "waiting": _columns(stream.waiting),
            "points": _columns(stream.points),
        }
    )
    _check_size(len(data), store)
    store.write("", data)


def _check_size(size: int, store: Store) -> None:
    if size > MAX_BYTES:
        raise LimitError(f"the state in {store.uri} takes {size:,} bytes, and the limit is {MAX_BYTES:,}")


def load(store: Store) -> State:
    """Read a state, checked."""
    info = store.info()
    if info is None:
        raise NotFoundError(f"there is no saved monitor at {store.uri}")
    _check_size(info.size, store)
    data = store.read()
    try:
        header = json.loads(data)
    except (ValueError, RecursionError):
        raise damaged(store.uri, "it is not the JSON of a saved monitor") from None
    if not isinstance(header, dict) or header.get("kind") != KIND:
        raise InputError(f"{store.uri} is not a saved monitor")
    if header.get("format") != FORMAT:
        raise InputError(
            f"{store.uri} is in format {header.get('format')!r:.20}, and this distindex reads format "
            f"{FORMAT}; upgrade distindex"
        )
    document = unseal(data, store.uri)
    try:
        return _decode(document)
    except (LookupError, TypeError, ValueError, OverflowError, AttributeError, pa.ArrowException) as error:
        raise damaged(store.uri, f"it does not describe a monitor ({error})") from None


def _points(columns: dict[str, list[Any]]) -> np.ndarray:
    points = np.array(list(zip(*(columns[name] for name in _FIELDS), strict=True)), POINT)
    if not np.isfinite(points["price"]).all() or (np.abs(points["kind"]) != 1).any():
        raise ValueError("a point has no price or no kind")
    return points


def _timed(pair: Any) -> tuple[int, float]:
    tick, number = pair
    return whole("a tick", tick, *_INT64), float(number)


def _decode(document: dict[str, Any]) -> State:
    """The kernels do not check their bounds, so whatever they index by is checked here."""
    settings = Settings.of(document["settings"])
    stream = Stream(
        settings, [(tick, split_ratio(ratio)) for tick, ratio in map(_timed, document["due_splits"])]
    )
    bars = whole("bars", document["bars"], 0, 2**62)
    stream.segmenter = segmenter = Segmenter(
        settings,
        bars,
        whole("last_candidate", document["last_candidate"], -1, bars - 1),
        whole("seeking", document["seeking"], -1, 1),
        np.array(document["recent_times"], np.int64),
        np.array(document["recent_closes"], np.float64),
    )
    stream.warming = [float(close) for close in document["warming"]]
    stream.waiting, points = _points(document["waiting"]), _points(document["points"])
    if document["min_move"] is not None:
        stream.history = History(
            settings, settings.thresholds(amount("min_move", document["min_move"])), points
        )
    clock = document["clock"] and Clock(**document["clock"])
    if (
        not segmenter.times.shape == segmenter.closes.shape == (min(bars, segmenter.memory),)
        or len(stream.warming) >= settings.warmup
        or (len(stream.waiting) > 2 if stream.history else len(points))
        or (len(points) and not len(stream.waiting))
        or (bars and not clock)
    ):
        raise ValueError("its parts do not fit together")
    if clock:
        clock.column(segmenter.times).to_pylist()  # raises on an unknown unit or zone
    zone_unknown = bool(clock and clock.zone == "UTC" and not clock.numbers)
    if clock and clock.zone == _KNOWN_UTC:
        clock = replace(clock, zone="UTC")
    return State(
        stream,
        document["symbol"],
        bool(document["searching"]),
        clock,
        None if clock is None else whole("latest", document["latest"], *_INT64),
        document["open_bar"] and _timed(document["open_bar"]),
        [Split(None, parse_time(time), split_ratio(ratio)) for time, ratio in document["declared_splits"]],
        zone_unknown,
    )
