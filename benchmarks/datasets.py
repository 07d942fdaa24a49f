"""The benchmarks' collections of float32 rows, each with queries that are not in it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.sizes import sized

DATA = Path(__file__).parent.parent.parent / "shared" / "data"
COUNT = sized(1_000_000, 4000)
QUERIES = sized(1000, 160)
#: This many points of each ECG record, and this many clips of speech, are indexed. The rest gives queries.
ECG_POINTS = sized(600_000, 3000)
CLIPS = sized(570, 10)
_BLOCK = 20_000


def normalised(rows: np.ndarray) -> np.ndarray:
    out = np.empty(rows.shape, np.float32)
    for start in range(0, len(rows), _BLOCK):
        x = rows[start : start + _BLOCK].astype(np.float64)
        deviation = x.std(axis=1, keepdims=True)
        out[start : start + _BLOCK] = (x - x.mean(axis=1, keepdims=True)) / np.where(deviation, deviation, 1)
    return out


def _noise(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    return rng.standard_normal((count, length), np.float32)


def _walks(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    return _noise(rng, count, length).cumsum(axis=1)


def _segments(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    cuts = np.where(
        np.arange(9) < rng.integers(2, 10, (count, 1)), rng.integers(1, length, (count, 9)), length
    )
    piece = (np.arange(length)[:, None] >= cuts[:, None, :]).sum(axis=2)
    mean, deviation = rng.uniform(-5, 5, (count, 10)), rng.uniform(0, 2, (count, 10))
    return np.take_along_axis(mean, piece, 1) + np.take_along_axis(deviation, piece, 1) * _noise(
        rng, count, length
    )


def _sines(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    total, terms = np.zeros((count, length), np.float32), rng.integers(1, 6, (count, 1))
    for term in range(5):
        period, amplitude = rng.uniform(2, 10, (2, count, 1)).astype(np.float32)
        phase = rng.uniform(0, 2 * np.pi, (count, 1)).astype(np.float32)
        total += (
            (term < terms)
            * amplitude
            * np.sin(2 * np.pi * np.arange(length, dtype=np.float32) / period + phase)
        )
    return total


def _mix(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    """The DSTree paper's mix: walks, noise, Gaussian segments and sums of sines, in equal shares."""
    parts = [make(rng, -(-count // 4), length) for make in (_walks, _noise, _segments, _sines)]
    return rng.permutation(np.concatenate(parts))[:count]


GENERATORS: dict[str, Callable[..., np.ndarray]] = {"walks": _walks, "mix": _mix, "noise": _noise}


def synthetic(name: str, count: int, length: int = 256, seed: int = 0, normalize: bool = True) -> np.ndarray:
    rng, out = np.random.default_rng(seed), np.empty((count, length), np.float32)
    for start in range(0, count, _BLOCK):
        rows = GENERATORS[name](rng, min(_BLOCK, count - start), length)
        out[start : start + _BLOCK] = normalised(rows) if normalize else rows
    return out


def ecg_table() -> pa.Table:
    kept = sized(None, [("sample", "<", ECG_POINTS + 1500)])
    columns = ["record", "sample", "value"]
    return pq.read_table(DATA / "signals" / "ecg_mitbih.parquet", columns=columns, filters=kept)


def speech_clips() -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The clips that are indexed, and those that queries come from."""
    clips = pq.read_table(DATA / "signals" / "audio_spoken_digits.parquet")["samples"]
    signals = [clip.values.to_numpy() for clip in clips]
    return signals[:CLIPS], signals[570:]


def ecg_records() -> dict[int, np.ndarray]:
    table = ecg_table().sort_by([("record", "ascending"), ("sample", "ascending")])
    record, value = table["record"].to_numpy(), table["value"].to_numpy()
    return {int(number): value[record == number] for number in np.unique(record)}


def _windows(signals: list[np.ndarray], length: int, stride: int) -> np.ndarray:
    return np.concatenate([sliding_window_view(s, length)[::stride] for s in signals if len(s) >= length])


def load(
    name: str, length: int = 256, count: int = COUNT, queries: int = QUERIES, normalize: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """A collection and its queries. The real ones, "ecg" and "speech", have their own sizes."""
    if name in GENERATORS:
        return synthetic(name, count, length, 0, normalize), synthetic(name, queries, length, 1, normalize)
    if name == "ecg":
        records = list(ecg_records().values())
        known, fresh, stride = [r[:ECG_POINTS] for r in records], [r[ECG_POINTS:] for r in records], 8
    else:
        (known, fresh), stride = speech_clips(), 4
    asked = np.random.default_rng(1).permutation(_windows(fresh, length, stride))[:queries]
    series = _windows(known, length, stride)
    if normalize:
        return normalised(series), normalised(asked)
    return series.astype(np.float32), asked.astype(np.float32)
