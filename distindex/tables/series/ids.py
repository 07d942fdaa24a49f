"""The id of each series, and the buckets that divide a partition by id."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import storage, strings, to_arrow
from distindex.tables.schemas import cast, numpy_type
from distindex.tables.series.layout import Layout
from distindex.tables.series.problems import null_ids

#: The shifts and factors with which that generator mixes its bits.
_SPLITMIX64 = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def describe_rows(batch: pa.RecordBatch, layout: Layout, path: str, rows: np.ndarray) -> pa.RecordBatch:
    """Return the id and kept columns of a batch whose row numbers in the file are `rows`."""
    if len(layout.id) > 1:
        ids = joined_ids([batch.column(name) for name in layout.id], path)
    elif layout.id:
        ids = batch.column(layout.id[0])
    elif pa.types.is_integer(layout.schema.field(0).type):
        ids = to_arrow(rows)
    else:
        ids = strings([path if layout.kind == "long" else f"{path}:{row}" for row in rows.tolist()])
    columns = zip([ids, *map(batch.column, layout.kept)], layout.schema, strict=True)
    return pa.RecordBatch.from_arrays(
        [cast(column, field, path) for column, field in columns], schema=layout.schema
    )


def joined_ids(parts: list[pa.Array], path: str) -> pa.Array:
    """Join the parts with slashes, escaping their own, so that different parts never give one id."""
    import pyarrow.compute as pc

    try:
        texts = [pc.if_else(null_ids(part), None, part.cast(pa.string())) for part in parts]
    except pa.ArrowException as error:
        raise InputError(f"a part of the id in {path} cannot be written as text: {error}") from None
    escaped = (pc.replace_substring(pc.replace_substring(text, "\\", "\\\\"), "/", "\\/") for text in texts)
    return pc.binary_join_element_wise(*escaped, "/")


def in_bucket(ids: pa.Array, bucket: tuple[int, int]) -> np.ndarray:
    """Mark the ids of one bucket of n."""
    return np.asarray(bucket_numbers(ids, bucket[1]) == bucket[0])


def bucket_numbers(ids: pa.Array, count: int) -> np.ndarray:
    """Return each id's bucket of `count`. Stored indexes rely on this hash. Null ids are in bucket 0."""
    if count == 1:
        return np.zeros(len(ids), np.int64)
    if pa.types.is_integer(ids.type):
        hashes = storage(ids, numpy_type(ids.type)).astype(np.uint64)
        for shift, factor in _SPLITMIX64:
            hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(factor)
    else:
        from xxhash import xxh3_64_intdigest

        is_bytes = pa.types.is_binary(ids.type) or pa.types.is_fixed_size_binary(ids.type)
        texts = (ids if is_bytes else ids.cast(pa.string())).to_pylist()
        hashes = np.array([xxh3_64_intdigest(_bytes(text)) for text in texts], np.uint64)
    return np.where(null_ids(ids), 0, hashes % np.uint64(count)).astype(np.int64)


def _bytes(text: str | bytes | None) -> bytes:
    return text.encode() if isinstance(text, str) else text or b""
