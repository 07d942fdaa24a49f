"""The reader of every text format. A text file has no footer, so it is parsed whole."""

from __future__ import annotations

import codecs
import json
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.tables.files import StoredFile
from distindex.tables.formats import FileFormat, FileSummary, rebatch
from distindex.tables.formats.delimited import LEVELS
from distindex.tables.formats.dialect import check_first_lines
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.tables.names import among

_KEPT_BYTES = 256 << 20
# The first lines of a larger file are checked before the rest is fetched.
_PEEK_ABOVE = 16 << 20


@dataclass(eq=False)
class TextReader:
    """If `keep` is set, the table parsed to describe the file serves later reads in this process.

    Once the file is described, `levels` has each column's cells in a header of several rows.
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
            check_first_lines(read_head(self.stored), self.stored.path, self.options)
        table, notes = self._parse(self.options)
        levels = json.loads((table.schema.metadata or {}).get(LEVELS, b"{}"))
        self.levels = {name: tuple(own) for name, own in levels.items()}
        if self.keep and table.nbytes <= min(_KEPT_BYTES, 8 * self.stored.size + 4096):
            self._table = table
        return FileSummary(table.schema, table.num_rows, notes)

    def batches(self, start: int, stop: int, wanted: pa.Schema) -> Iterator[pa.RecordBatch]:
        table = self._table if self._table is not None else self._parse(self.options)[0]
        # Where another file made a column text, this one's cells must come as they are written.
        words = among(table.column_names, [f.name for f in wanted if pa.types.is_string(f.type)])
        if typed := [name for name in words if table[name].type not in (pa.string(), pa.null())]:
            table = self._parse(replace(self.options, text=(*self.options.text, *typed)))[0]
        return rebatch(table.select(among(table.column_names, wanted.names)).slice(start, stop - start))

    def _parse(self, options: ReadOptions) -> tuple[pa.Table, dict[str, str]]:
        parse = self.format.load_reader()
        return parse(read_utf8(self.stored, options.encoding), self.stored.path, options)


log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 1 << 30
_HEAD_BYTES = 4 << 20
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_IF_BARE = f"if it is bare numbers, {option_hint('format=float32 or format=float64')} with length"
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [*(f"cp{number}" for number in range(1250, 1259)), "cp874", "cp932", "gbk", "cp949", "cp950"]
# Western text has accents among plain letters. Another script read as cp1252 gives runs of
# them, or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[^\W\d_][¡-¬®-³µ¶¸-¿×÷ƒ†‡ˆ‰‹›˜][^\W\d_]|(?<![A-Za-z])[À-ÿ]{3}")


def read_utf8(stored: StoredFile, encoding: str | None) -> bytes:
    _check_size(stored.size, stored.path)
    return to_utf8(_decompress(stored.read(), stored.path), stored.path, encoding)


def read_head(stored: StoredFile) -> bytes:
    """Return a file's first few megabytes, unpacked but not decoded."""
    with stored.open() as handle:
        raw = handle.read(_HEAD_BYTES)
    if (codec := _compression(raw)) is None:
        return raw
    parts: list[bytes] = []
    with pa.CompressedInputStream(pa.BufferReader(raw), codec) as stream, suppress(OSError):  # It is cut off.
        while len(parts) < _HEAD_BYTES >> 16 and (part := stream.read(1 << 16)):
            parts.append(part)
    return b"".join(parts)


def to_utf8(raw: bytes, path: str, encoding: str | None) -> bytes:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(raw)
    if encoding not in (None, "utf-8") or not raw.isascii():
        text = _decode(raw, encoding, path) if encoding else _decode_unknown(raw, path)
        raw = unicodedata.normalize("NFC", text.lstrip("\ufeff")).encode()
    if (at := raw.find(b"\0")) >= 0:
        raise InputError(
            f"{path} is damaged or is not text: line {_line(raw, at)} has a NUL byte; {_IF_BARE}"
        )
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _check_size(size: int, path: str) -> None:
    if size > MAX_TEXT_BYTES:
        raise LimitError(
            f"{path} holds more than {MAX_TEXT_BYTES >> 20} MiB of text, the limit for one file; "
            "split it, or save it as Parquet"
        )


def _compression(raw: bytes) -> str | None:
    return next((name for magic, name in _COMPRESSIONS.items() if re.match(magic, raw)), None)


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


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _line(raw: bytes, at: int) -> int:
    return raw.count(b"\n", 0, at) + 1


def _decode(raw: bytes, encoding: str, path: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"line {_line(raw, error.start)} of {path} has a byte that is not {encoding}; the file "
            f"is damaged or mixes encodings, or else {option_hint('encoding')}"
        ) from None


def _decode_unknown(raw: bytes, path: str) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError as error:
        line = _line(raw, error.start)
    if b"\0" in raw or len(_CONTROL.findall(raw[:4096])) > len(raw[:4096]) / 50:
        raise InputError(f"{path} is not text, Parquet, Arrow IPC or .npy; {_IF_BARE}")
    sample = b"\n".join([row for row in raw.splitlines() if not row.isascii()][:2000])
    # A code page spells valid UTF-8 only by rare accident.
    lenient = sample.decode(errors="replace")
    if 2 * len(re.findall("[^\x00-\x7f\ufffd]", lenient)) >= lenient.count("\ufffd"):
        return _decode(raw, "utf-8", path)
    encoding, certain = _code_page(sample)
    if not certain:
        raise InputError(
            f"line {line} of {path} is not UTF-8, and there is too little text to tell its encoding; "
            f"{option_hint(f'encoding={encoding}')}, or whichever it is"
        )
    log.warning("%s is not UTF-8 and is read as %s; the read option encoding overrides that", path, encoding)
    return _decode(raw, encoding, path)


def _code_page(sample: bytes) -> tuple[str, bool]:
    western = sample.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return "cp1252", True
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[@-~\x80-\xff]+", sample)))
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if best is None:
        return "cp1252", False
    return best.encoding, best.coherence > 0.3 and sum(byte > 127 for byte in words) >= 40
