"""Find the cells of text whose columns are set apart by spaces, as loggers, R and ``to_string`` write it.

`with_delimiters` rewrites such text with `SEPARATOR` between its cells and every line in its place, so that
it is then read as any delimited file is. A cell is a word, or text in quotes. If the header has another
number of words than the rows, cells are told by their position in the line, and may be blank or hold spaces.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import pairwise, takewhile

import numpy as np

from distindex.tables.formats.cells import cell_kind, looks_like_number
from distindex.tables.formats.options import ReadOptions
from distindex.times.parsing import looks_like_date

#: ASCII's unit separator.
SEPARATOR = "\x1f"
#: Stands for a space inside a cell while lines are split. Text with a NUL was refused when it was decoded.
_INNER_SPACE = b"\0"
_QUOTED = re.compile(rb'(?<!\S)"((?:\\"|""|[^"])*)"(?!\S)')
_DATE_AND_CLOCK = re.compile(rb"(?<!\S)\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} \d\d?:\S+(?: [AP]M\b)?")
#: As text that was copied from a web page has them. Between digits one may separate thousands.
_NO_BREAK_SPACE = re.compile(rb"(?<!\d)\xc2\xa0|\xc2\xa0(?!\d{3}(?!\d))")
_COMMENT_MARK = re.compile(rb"\s*(?:#+(?=\D|$)|(?:%+|//+|;+|!+)(?!\S))")
_PROSE = re.compile(rb"(?i)(?<!\S)(?:the|by|of|from|for|with|and|my)\s|:\s")
_SAMPLE_LINES = 2000
_TRIED_HEADERS = 4
_CHUNK_LINES = 4096


def is_aligned(lines: list[str], decimal: str | None) -> bool:
    """Return whether spaces separate the cells of these sampled lines. Any commas are then in numbers."""
    bare = (_QUOTED.sub(b'""', line.encode()) for line in lines if not _COMMENT_MARK.match(line.encode()))
    rows = [line for line in bare if line.strip()]
    above = [len(row.split()) for row in takewhile(lambda row: not _is_data(row), rows) if b"," not in row]
    named = set() if above[-1:] == [1] else set(above)

    def has_columns(row: bytes) -> bool:
        line, words = row.decode().strip(), [word.decode() for word in row.split()]
        if len(words) < 2 or looks_like_date(line) or (decimal == "," and looks_like_number(line)):
            return False
        commas = [word for word in words if "," in word]
        if not all(looks_like_number(word) and word[-1] != "," for word in commas):
            return False
        if commas and not (decimal == "," or "  " in line or len(words) in named):
            return False
        values = sum(cell_kind(word) in ("number", "date") for word in words)
        return values > 1 or (values == 1 and (len(words) in named or "  " in line or '""' in words))

    later = rows[len(rows) // 2 :]
    return 2 * sum(map(has_columns, later)) >= len(later) > 0


def with_delimiters(data: bytes, start: int, options: ReadOptions) -> bytes:
    """Put `SEPARATOR` between the cells of the lines from `start`, and ``# `` before each comment."""
    lines = data.split(b"\n", start)
    kept, text = lines[:-1], lines[-1]
    if b'"' in text:
        text = _QUOTED.sub(lambda cell: b'"%b"' % _joined(cell[1]).replace(b'\\"', b'""'), text)
    elif b"\xc2\xa0" in text:
        text = _NO_BREAK_SPACE.sub(b" ", text)
    lines = text.split(b"\n")
    first = _first_data_line(lines[:_SAMPLE_LINES])
    comments = _find_comments(lines, first)
    for at, end in comments.items():
        words = b" " * end + lines[at][end:]
        # An index that was built when its comment named no columns goes on without names.
        is_remark = _is_data(words) or _PROSE.search(words) or "column_0" in options.earlier
        lines[at] = b"" if is_remark else words
    headers = [at for at in range(first) if lines[at].strip() and not _is_data(lines[at])]
    rows = _split(lines, first, headers, comments)
    for at in comments:
        rows[at] = b"# " + rows[at]
    return b"\n".join([*kept, *rows]).replace(_INNER_SPACE, b" ")


def _find_comments(lines: list[bytes], first: int) -> dict[int, int]:
    """Return where the mark of each comment ends, by line.

    From the `first` row of data on, the only mark is ``#``. That may also name a column of row numbers.
    """
    row, comments = lines[first].split(), {}
    for at, line in enumerate(lines):
        if at < first:
            words = line.split()
            is_comment = not (words[:1] == [b"#"] and len(words) == len(row) and row[0] in (b"0", b"1"))
        else:  # #A1 before numbers is an id.
            is_comment = line.startswith(b"#") and (line.startswith(b"# ") or not _is_data(line))
        if is_comment and (mark := _COMMENT_MARK.match(line)):
            comments[at] = mark.end()
    return comments


def _joined(cell: bytes) -> bytes:
    return cell.replace(b" ", _INNER_SPACE)


def _is_data(line: bytes) -> bool:
    return any(looks_like_number(word) or looks_like_date(word) for word in line.decode().split()[:64])


def _first_data_line(lines: list[bytes]) -> int:
    """Return where two lines in a row first hold numbers or dates. One alone may be a title."""
    filled = [at for at, line in enumerate(lines) if line.strip()]

    def is_data(at: int) -> bool:
        has_id = lines[at][1:2].isalpha() and len(lines[at].split()) == len(lines[filled[-1]].split())
        return _is_data(lines[at]) and (has_id or not _COMMENT_MARK.match(lines[at]))

    pairs = pairwise([*filled, *filled[-1:]])
    return next((at for at, below in pairs if is_data(at) and is_data(below)), 0)


def _split(lines: list[bytes], first: int, headers: list[int], comments: Collection[int]) -> list[bytes]:
    """Delimit the lines by words or by position, whichever fits one of the possible `headers`."""
    separator = SEPARATOR.encode()
    rows = [separator.join(line.split()) for line in lines]
    named = [at for at in headers if rows[at].count(separator) == rows[first].count(separator)]
    data = (row for at, row in enumerate(rows[first:], first) if row and at not in comments)
    is_even = len({row.count(separator) for row in data}) == 1
    if named and is_even and not _is_grouped_otherwise(lines[named[-1]], lines[first]):
        return rows
    if not _DATE_AND_CLOCK.search(lines[first]):
        joined, by_words = lines, rows
    else:
        joined = [_DATE_AND_CLOCK.sub(lambda cell: _joined(cell[0]), line) for line in lines]
        by_words = rows if named else [separator.join(line.split()) for line in joined]
    for top in headers[-_TRIED_HEADERS:] if not lines[first].startswith(b'"') else ():
        table = {
            at: line.decode().expandtabs()
            for at, line in enumerate(joined[top:], top)
            if line.strip(b" -=") and (at == top or at not in comments)
        }
        if top in table and (cut := _by_position(list(table.values()))) is not None:
            cells = dict(zip(table, cut, strict=True))
            return [SEPARATOR.join(cells[at]).encode() if at in cells else row for at, row in enumerate(rows)]
    return by_words


def _is_grouped_otherwise(header: bytes, row: bytes) -> bool:
    """Return whether wider gaps show that two lines have as many words only by chance."""
    ours, theirs = (
        [len(part.split()) for part in re.split(rb"\s\s+", line.strip())] for line in (header, row)
    )
    return len(ours) == len(theirs) and ours != theirs


def _by_position(lines: list[str]) -> list[list[str]] | None:
    """Cut a header and its rows where all have a space. Return None if that does not give their columns."""
    size = max(map(len, lines))
    named, filled = _occupied(lines[:1], size), _occupied(lines[1:], size)
    runs = np.flatnonzero(np.diff(named | filled, prepend=False, append=False)).reshape(-1, 2).tolist()
    spans = runs[:1]
    for start, stop in runs[1:]:
        own, before = slice(start, stop), slice(*spans[-1])
        is_whole = named[own].any() and filled[own].any()
        follows_whole = filled[before].any() and (named[before].any() or len(spans) == 1)
        if start - before.stop == 1 and not (is_whole and follows_whole):  # A name or text of two words.
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
    if len(spans) < 2 or not all(named[start:stop].any() for start, stop in spans[1:]):
        return None
    rows = [[line[start:stop].strip() for start, stop in spans] for line in lines]
    if any(_holds_several(cell) for row in rows[1:] for cell in row if " " in cell):
        return None
    if len(rows) > 1 and not rows[0][0] and not any(rows[1][1:]):  # pandas names its index on the next line.
        rows[0][0], rows[1] = rows[1][0], []
    return rows


def _occupied(lines: list[str], size: int) -> np.ndarray:
    """Return a mask of the positions at which some line has no space."""
    mask = np.zeros(size, bool)
    for at in range(0, len(lines), _CHUNK_LINES):
        block = "".join(line.ljust(size) for line in lines[at : at + _CHUNK_LINES])
        mask |= (np.frombuffer(block.encode("utf-32-le"), "<u4").reshape(-1, size) != ord(" ")).any(axis=0)
    return mask


def _holds_several(cell: str) -> bool:
    """Return whether text with spaces is several values run together, unlike ``Pier 7`` or a date."""
    words = cell.split()
    numbers = [word for word in words if looks_like_number(word)]
    is_text = numbers in ([], words[-1:]) and all(map(str.isdigit, numbers)) and cell_kind(words[0]) == "text"
    return not (looks_like_date(cell) or (is_text and "\0" not in cell))
