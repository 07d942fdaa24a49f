"""Read one deletion vector of a Delta table. deltalake reads only all of a table's at once.

The protocol stores one as a 64-bit Roaring bitmap in the portable format, in a file or in the log itself.
"""

import base64
import struct
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from distindex.arrays import ranges
from distindex.errors import InputError
from distindex.store.checksums import expect
from distindex.store.objects import Ranges, Store
from distindex.tables.lakes.snapshot import DeletionVector

_MAGIC = 1681511377
_WITH_RUNS, _WITHOUT_RUNS = 12347, 12346
_MOST_IN_ARRAY = 4096
#: Z85 is Base85 with other characters.
_FROM_Z85 = str.maketrans(".-:+=^!/*?&<>()[]{}@%$#", "!#$%&()*+-;<=>?@^_`{|}~")


def read_vector(table: Store, described: Mapping[str, Any], uri_of: Callable[[str], str]) -> DeletionVector:
    """Return the vector that an add action describes. `uri_of` converts an absolute path of the log."""
    kind, text, size = (described[name] for name in ("storageType", "pathOrInlineDv", "sizeInBytes"))
    try:
        if kind == "i":
            data = _z85(text)[:size]
        else:
            if kind == "u":
                name = f"deletion_vector_{uuid.UUID(bytes=_z85(text[-20:]))}.bin"
                store, key = table, f"{text[:-20]}/{name}".lstrip("/")
            else:
                store, key = Store(uri_of(text), table.options), ""
            start = described.get("offset") or 1
            [framed] = store.read_ranges([Ranges(key, [start], [start + size + 8])])
            data = framed[4:-4]
            expect(
                framed[:4] + framed[-4:] == struct.pack(">II", size, zlib.crc32(data)),
                "it fails its checksum",
            )
        dead = DeletionVector.at(*_positions(data))
        expect(dead.count == described["cardinality"], "it does not hold the rows that the table's log says")
    except (ValueError, struct.error) as error:
        raise InputError(f"the deletion vector {text!r:.80} of {table.uri} cannot be read: {error}") from None
    return dead


def _z85(text: str) -> bytes:
    return base64.b85decode(text.swapcase().translate(_FROM_Z85))


def _positions(data: bytes) -> Iterator[np.ndarray]:
    """Yield the rows in each container of the bitmap. A container has those that share all but 16 bits."""
    at = 0

    def take(kind: str, count: int = 1) -> np.ndarray:
        nonlocal at
        found = np.frombuffer(data, kind, count, at)
        at += found.nbytes
        return found

    expect(take("<u4")[0] == _MAGIC, "it is in an unknown format")
    for _ in range(take("<u8")[0]):
        high, cookie = take("<u4", 2).tolist()
        has_runs = cookie & 0xFFFF == _WITH_RUNS
        expect(has_runs or cookie == _WITHOUT_RUNS, "it is in an unknown format")
        count = (cookie >> 16) + 1 if has_runs else int(take("<u4")[0])
        are_runs = np.unpackbits(take("u1", -(-count // 8) * has_runs), bitorder="little")
        headers = take("<u2", 2 * count).reshape(-1, 2).tolist()
        take("<u4", count if count >= 4 or not has_runs else 0)  # offsets, which are not needed in order
        for number, (key, last) in enumerate(headers):
            if has_runs and are_runs[number]:
                runs = take("<u2", 2 * int(take("<u2")[0])).reshape(-1, 2).astype(np.int64)
                low = ranges(runs[:, 0], runs[:, 1] + 1)
            elif last < _MOST_IN_ARRAY:
                low = take("<u2", last + 1).astype(np.int64)
            else:
                low = np.flatnonzero(np.unpackbits(take("u1", 1 << 13), bitorder="little"))
            yield low + (high << 32) + (key << 16)
