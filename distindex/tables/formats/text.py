"""Read a text file of any format: decompress it, decode it to UTF-8, and call the format's parser.

Text has no footer and no row offsets, so a file is always parsed whole.
"""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import chardet
import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.tables import remarks
from distindex.tables.files import StoredFile
from distindex.tables.formats import FileFormat, FileSummary, rebatch
from distindex.tables.formats.delimited import LEVELS
from distindex.tables.formats.dialect import check_first_lines
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.tables.names import among

_KEPT_BYTES = 256 << 20
# The first lines of a larger file are checked before the rest is fetched.
_PEEK_ABOVE = 16 << 20
MAX_TEXT_BYTES = 1 << 30
_HEAD_BYTES = 4 << 20
_IF_BARE = f"if it is bare numbers, {option_hint('format=float32 or format=float64')} with length"
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
#: What the detector may answer: Unicode, and Windows' code pages. The Central European, Baltic, Vietnamese
#: and Thai pages and Big5 are left out: in a table of numbers they win over cp1252 for "ñ", "ø" or "°C".
_DETECTED_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949"),
)


@dataclass(eq=False)
class TextReader:
    """The `Reader` of every text format.

    If `keep` is set, the table that `describe` parses is cached for later reads in this process. After
    `describe`, `levels` has each column's cells of a multi-level header.
    """

    stored: StoredFile
    format: FileFormat
    options: ReadOptions
    keep: bool
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    _table: pa.Table | None = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return TextReader, (self.stored, self.format, self.options, False)

    def describe(self) -> FileSummary:
        if self.format.name in ("csv", "ucr") and self.stored.size > _PEEK_ABOVE:
            check_first_lines(_read_head(self.stored), self.stored.path, self.options)
        table, notes = self._parse(self.options)
        levels = json.loads((table.schema.metadata or {}).get(LEVELS, b"{}"))
        self.levels = {name: tuple(own) for name, own in levels.items()}
        if self.keep and table.nbytes <= min(_KEPT_BYTES, 8 * self.stored.size + 4096):
            self._table = table
        return FileSummary(table.schema, table.num_rows, notes)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        table = self._table if self._table is not None else self._parse(self.options)[0]
        # If another file made a column text, this file's cells must be kept exactly as they are written.
        words = among(table.column_names, [f.name for f in wanted if pa.types.is_string(f.type)])
        if typed := [name for name in words if table[name].type not in (pa.string(), pa.null())]:
            table = self._parse(replace(self.options, text=(*self.options.text, *typed)))[0]
        return rebatch(table.select(among(table.column_names, wanted.names)).slice(start, stop - start))

    def _parse(self, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
        parse = self.format.load_reader()
        return parse(read_utf8(self.stored, options.encoding), self.stored.path, options)


def read_utf8(stored: StoredFile, encoding: str | None) -> bytes:
    """Return a file's text as UTF-8. Its `encoding` is detected if that is None."""
    _check_size(stored.size, stored.path)
    return _to_utf8(_decompress(stored.read(), stored.path), stored.path, encoding)


def _to_utf8(raw: bytes, path: str, encoding: str | None) -> bytes:
    """Decode bytes, and return them as NFC-normalised UTF-8 whose lines end in a line feed."""
    known = encoding or _detect_encoding(raw, path)
    if known != "utf-8" or not raw.isascii():
        raw = unicodedata.normalize("NFC", _decode(raw, known, path).lstrip("\ufeff")).encode()
    if (at := raw.find(b"\0")) >= 0:
        raise InputError(
            f"{path} is damaged or is not text: line {_line(raw, at)} has a NUL byte; {_IF_BARE}"
        )
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _detect_encoding(raw: bytes, path: str) -> str | None:
    """Return chardet's guess. It is None for binary data, and for text that begins like it, as "BMI" does."""
    encoding = chardet.detect(
        raw, max_bytes=len(raw) + 1, include_encodings=_DETECTED_ENCODINGS, compat_names=False
    )["encoding"]
    if encoding in ("ascii", "utf-8", "utf-8-sig"):
        return "utf-8"
    if encoding is not None:
        remarks.warn(
            "%s is not UTF-8 and is read as %s; the read option encoding overrides that", path, encoding
        )
    return encoding


def _decode(raw: bytes, encoding: str | None, path: str) -> str:
    """Decode bytes, as UTF-8 if the encoding is not known, or raise an error that names the line."""
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            raise InputError(
                f"{path} is not text, Parquet, Arrow IPC or .npy; {_IF_BARE}; if it is text, set encoding"
            ) from None
        raise InputError(
            f"line {_line(raw, error.start)} of {path} has a byte that is not {encoding}; the file "
            f"is damaged or mixes encodings, or else {option_hint('encoding')}"
        ) from None


def _line(raw: bytes, at: int) -> int:
    return raw.count(b"\n", 0, at) + 1


def _read_head(stored: StoredFile) -> bytes:
    """Return a file's first few megabytes, decompressed but not decoded."""
    with stored.open() as handle:
        raw = handle.read(_HEAD_BYTES)
    if (codec := _compression(raw)) is None:
        return raw
    parts: list[bytes] = []
    with pa.CompressedInputStream(pa.BufferReader(raw), codec) as stream, suppress(OSError):  # It is cut off.
        while len(parts) < _HEAD_BYTES >> 16 and (part := stream.read(1 << 16)):
            parts.append(part)
    return b"".join(parts)


def _decompress(raw: bytes, path: str) -> bytes:
    if (codec := _compression(raw)) is None:
        return raw
    parts, size = [], 0
    with pa.CompressedInputStream(pa.BufferReader(raw), codec) as stream:
        while part := stream.read(1 << 22):
            parts.append(part)
            size += len(part)
            _check_size(size, path)
    return b"".join(parts)


def _compression(raw: bytes) -> str | None:
    return next((name for magic, name in _COMPRESSIONS.items() if re.match(magic, raw)), None)


def _check_size(size: int, path: str) -> None:
    if size > MAX_TEXT_BYTES:
        raise LimitError(
            f"{path} holds more than {MAX_TEXT_BYTES >> 20} MiB of text, the limit for one file; "
            "split it, or save it as Parquet"
        )
