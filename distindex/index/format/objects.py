"""The bytes of a bundle's objects: how each is laid out, written and read back. See docs/format.md."""

from __future__ import annotations

import io
import zipfile
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from distindex.index.format.head_checks import check_head, expect
from distindex.search.codes.bases import Basis
from distindex.search.codes.layout import page_edges, stage_offsets
from distindex.search.encoding import Encoded
from distindex.search.tree.eapca import Synopses
from distindex.search.tree.nodes import Tree
from distindex.store.checksums import checksum, damaged
from distindex.store.mirrors import Paged
from distindex.store.objects import Store

if TYPE_CHECKING:
    from distindex.index.format.place import Place

#: Every .npy header is padded to this, so that a byte range can be worked out without reading it.
HEADER = 256
#: Raw series are cut into objects of about this size, each written by one request.
SERIES_OBJECT_BYTES = 16 << 20
#: The last columns of rows.arrow. They say where a series came from, and break ties.
ORIGIN = ["distindex:partition", "distindex:file", "distindex:row"]


def npy_header(dtype: np.dtype, count: int) -> np.ndarray:
    described = repr(
        {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": (count,)}
    )
    text = b"\x93NUMPY\x01\x00" + (HEADER - 10).to_bytes(2, "little") + described.encode()
    return np.frombuffer(text.ljust(HEADER - 1) + b"\n", np.uint8)


def new_npy(dtype: np.dtype, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of a .npy vector, and a view of its elements to fill."""
    data = np.empty(HEADER + count * dtype.itemsize, np.uint8)
    data[:HEADER] = npy_header(dtype, count)
    return data, data[HEADER:].view(dtype)


def to_npy(values: np.ndarray) -> np.ndarray:
    data, elements = new_npy(values.dtype, len(values))
    elements[:] = values
    return data


@cache
def record_type(dtype: np.dtype | str, length: int) -> np.dtype:
    """A raw series with its own checksum, so that it can be fetched and checked alone."""
    return np.dtype([("values", dtype, (length,)), ("checksum", "<u8")])


def records_per_object(record: np.dtype) -> int:
    return max(1, SERIES_OBJECT_BYTES // record.itemsize)


def record_seed(bundle: str) -> int:
    """Added to a position, this seeds the series' checksum, so a series from the wrong place fails it."""
    return int(bundle[-15:], 16)


def series_bytes(rows: np.ndarray, seed: int) -> np.ndarray:
    data, records = new_npy(record_type(rows.dtype, rows.shape[1]), len(rows))
    records["values"] = rows
    raw, width = rows.reshape(-1).view(np.uint8).data, rows[0].nbytes
    records["checksum"] = [checksum(raw[i * width : (i + 1) * width], seed + i) for i in range(len(rows))]
    return data


def rows_bytes(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue()


def read_rows(data: np.ndarray, store: Store, place: Place) -> pa.Table:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    try:
        # From a copy: Arrow may keep parts of its input, and a mapped file can be damaged later.
        rows = pa.ipc.open_file(pa.py_buffer(data.tobytes()), options=options).read_all()
        rows.validate(full=True)
        expect(place.span or len(rows) == place.size, f"it has {len(rows)} rows, not {place.size}")
    except (ValueError, OSError, NotImplementedError) as error:
        raise damaged(store.url(place.key("rows.arrow")), f"{error!s:.200}") from None
    return rows


@dataclass(frozen=True)
class Head:
    """All that a shard needs before any of its codes."""

    tree: Tree
    basis: Basis
    ends: np.ndarray
    offsets: np.ndarray
    boxes: np.ndarray
    codes: Paged
    nbytes: int


def head_bytes(encoded: Encoded) -> bytes:
    codes, sink = encoded.codes, io.BytesIO()
    edges = page_edges(codes.ends, len(encoded.order), HEADER)
    sums = np.array([checksum(codes.data[start:stop]) for start, stop in pairwise(edges)], np.uint64)
    arrays: dict[str, Any] = (
        encoded.tree._asdict() | encoded.tree.synopses._asdict() | encoded.basis._asdict()
    )
    del arrays["synopses"]
    np.savez(sink, **arrays, ends=codes.ends, boxes=codes.boxes, checksums=sums)
    return sink.getvalue()


def _arrays(data: np.ndarray) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(data.tobytes())) as archive:
        members = archive.infolist()
        plain = all(member.compress_type == zipfile.ZIP_STORED for member in members)
        expect(plain and sum(m.file_size for m in members) < len(data), "it unpacks to more than its size")
        return {
            member.filename.removesuffix(".npy"): _aligned(np.lib.format.read_array(archive.open(member)))
            for member in members
        }


def read_head(data: np.ndarray, store: Store, place: Place, length: int) -> Head:
    """A shard's head, refused unless its arrays agree with each other and with the manifest."""
    codes = f"codes-{place.part}.npy"
    try:
        arrays = _arrays(data)
        check_head(arrays, place.size, length)
        edges = page_edges(arrays["ends"], place.size, HEADER)
        expect(edges[-1] == place.objects[codes][0], "its stages do not fit the codes")
    except (ValueError, KeyError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        reason = f"it lacks the array {error}" if isinstance(error, KeyError) else f"{error!s:.200}"
        raise damaged(store.url(place.key(f"head-{place.part}.npz")), reason) from None
    synopses = Synopses(arrays["first"], arrays["segment"], arrays["ranges"])
    tree = Tree(arrays["left"], arrays["start"], arrays["stop"], arrays["feature"], arrays["cut"], synopses)
    basis = Basis(arrays["order"], arrays["center"], arrays["rotation"], float(arrays["unit"]))
    ends, paged = arrays["ends"], Paged(place.key(codes), edges, arrays["checksums"])
    return Head(tree, basis, ends, stage_offsets(ends, place.size, HEADER), arrays["boxes"], paged, len(data))


def _aligned(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line; a vector load that straddles two costs double."""
    spare = np.empty(array.nbytes + 64, np.uint8)
    copy = spare[-spare.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy
