"""Whole series as records: raw, to be fetched and checked one at a time, and as codes of their points."""

from functools import cache

import numpy as np

from distindex.index.format.entries import Settings
from distindex.index.format.npy import new_npy
from distindex.search.warping.points import point_record
from distindex.store.pieces import seal_pieces

#: Raw series are cut into objects of about this size, each written by one request.
SERIES_OBJECT_BYTES = 16 << 20
#: The codes of a bundle's points, by position. Only a build with `warp` stores them.
POINTS = "points-0.npy"


@cache
def record_type(dtype: np.dtype | str, width: int) -> np.dtype:
    """A raw series, its channels end to end, with a checksum so that it can be fetched and checked alone."""
    return np.dtype([("values", dtype, (width,)), ("checksum", "<u8")])


def point_type(settings: Settings) -> np.dtype:
    return point_record(settings.layout.point_values, settings.length)


def with_channels(rows: np.ndarray, settings: Settings) -> np.ndarray:
    """The values of records as raw series: ``[series, point]``, or ``[series, channel, point]``."""
    return rows.reshape(len(rows), *settings.layout.point_shape, settings.length)


def records_per_object(record: np.dtype) -> int:
    return max(1, SERIES_OBJECT_BYTES // record.itemsize)


def record_seed(bundle: str) -> int:
    """Added to a position, this seeds the series' checksum, so a series from the wrong place fails it."""
    return int(bundle[-15:], 16)


def fill_records(records: np.ndarray, rows: np.ndarray, seed: int) -> None:
    """Put rows into as many records, each with its checksum. `seed` is that of the first."""
    records["values"] = rows
    seal_pieces(records.view(np.uint8).reshape(len(records), -1), seed)


def series_bytes(rows: np.ndarray, seed: int) -> np.ndarray:
    data, records = new_npy(record_type(rows.dtype, rows.shape[1]), len(rows))
    fill_records(records, rows, seed)
    return data
