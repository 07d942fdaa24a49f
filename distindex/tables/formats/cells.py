"""Infer the type of each column of a text file from all of its cells, and parse them.

Numbers may be written as people write them: with either decimal mark, with thousands separators, and with a
minus sign in front, behind or as brackets.
"""

from __future__ import annotations

import re
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from distindex.arrays import all_match, strings, text, try_cast
from distindex.errors import InputError
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.tables.names import fold, row_location
from distindex.times.parsing import looks_like_date, parse_dates

K = TypeVar("K")

_NULL_STRING = pa.nulls(1, pa.string())[0]
#: The cells, in lower case, that stand for a missing number or date.
MISSING = frozenset(
    {"", "-", "--", "?", ".", "–", "—", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"nil", "missing", "\\n", "#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_SPACES = " \u00a0\u202f'’"


def _number_pattern(decimal: str) -> str:
    """Return a regular expression for a number with this decimal mark."""
    mark, other = re.escape(decimal), "," if decimal == "." else "."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+)"
    size = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"^(?:[-+−]?(?:{size}|(?i:inf|infinity))|\({size}\)|{size}-)$"


PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}
_EITHER = re.compile("|".join(PATTERNS.values()))


def type_columns(
    cells: dict[str, pa.ChunkedArray], path: str, options: ReadOptions
) -> tuple[dict[str, pa.ChunkedArray], dict[str, str]]:
    """Parse columns of trimmed cells as booleans, lists, dates or numbers, or leave them as text.

    Also return, for each column that is mostly numbers or dates but stays text, the reason.
    """
    identifying = identifying_names(options)
    missing = strings(sorted(MISSING | {word.lower() for word in options.missing}))
    typed: dict[str, pa.ChunkedArray] = {}
    numeric: dict[str, pa.ChunkedArray] = {}
    notes = {}
    for name, column in cells.items():
        if fold(name) in identifying:
            typed[name] = identifiers(column)
            continue
        present = column
        if options.missing or try_cast(column, pa.float64()) is None:
            present = pc.if_else(pc.is_in(pc.utf8_lower(column), missing), _NULL_STRING, column)
        first = _first_present(present)
        if first is None:
            typed[name] = pa.chunked_array([pa.nulls(len(column))])
        elif (
            found := _parse_non_numeric(present, first, options, f"the column {name!r} of {path}")
        ) is not None:
            typed[name] = found
        else:
            numeric[name] = present
    for name, numbers in _parse_numeric(numeric, path, options.decimal).items():
        typed[name] = _blank_as_null(cells[name]) if numbers is None else numbers
        if numbers is None and (note := _why_text(numeric[name], path)):
            notes[name] = note
    return {name: typed[name] for name in cells}, notes


def _parse_non_numeric(
    cells: pa.ChunkedArray, first: str, options: ReadOptions, where: str
) -> pa.ChunkedArray | None:
    """Parse a column as booleans, lists of numbers or dates; None if it is none of those."""
    if first.lower() in ("true", "false") and all_match(cells, "^(?i:true|false)$"):
        return cells.cast(pa.bool_())
    if first.startswith("[") and all_match(cells, r"(?s)^\[.*\]$"):
        inside = pc.utf8_trim(cells, "[] \n")
        return number_lists(pc.split_pattern_regex(inside, r"\s*,\s*|\s+"))
    if options.date_format or not looks_like_number(first):
        return parse_dates(cells, first, options.date_format, where)
    return None


def _parse_numeric(
    columns: dict[str, pa.ChunkedArray], path: str, decimal: str | None
) -> dict[str, pa.ChunkedArray | None]:
    """Parse columns as numbers, giving None for those that are not.

    A column such as ``1,234`` that fits either decimal mark takes the mark that the other columns prove.
    """
    plain = {name: None if decimal == "," else plain_numbers(c) for name, c in columns.items()}
    marks = decimal or ".,"
    parses = {
        name: {mark: found for mark in marks if (found := written_numbers(cells, mark)) is not None}
        for name, cells in columns.items()
        if plain[name] is None
    }
    if not any(parses.values()):
        return plain
    for name, found in plain.items():
        if found is not None:
            other = None if decimal else written_numbers(columns[name], ",")
            parses[name] = {".": found} if other is None else {".": found, ",": other}
    evidence = {mark for found in parses.values() if len(found) == 1 for mark in found}
    parsed = {}
    for name, found in parses.items():
        if len(found) == 2 and not found["."].equals(found[","]):
            if len(evidence) != 1:
                marked = columns[name].filter(pc.match_substring_regex(columns[name], "[.,]"))
                raise InputError(
                    f"the numbers in the column {name!r} of {path}, such as {_first_present(marked)!r}, are "
                    "ambiguous: the mark could be decimal or separate thousands; "
                    + option_hint("decimal=. or decimal=,")
                )
            parsed[name] = found[next(iter(evidence))]
        else:
            parsed[name] = next(iter(found.values()), None)
    return parsed


def _why_text(cells: pa.ChunkedArray, path: str) -> str | None:
    """Name the first cell that keeps a column of mostly numbers, or dates, from being parsed."""
    count = len(cells) - cells.null_count
    sample = cells.drop_null().slice(0, 100).to_pylist()
    if 2 * sum(map(looks_like_date, sample)) > len(sample):
        odd = next((cell for cell in cells.drop_null().to_pylist() if not looks_like_date(cell)), None)
        cause = (
            "has impossible dates or mixes spellings"
            if odd is None
            else f"has {odd!r:.60}, which is not a date"
        )
        return f"{path} {cause}"
    if 2 * sum(map(looks_like_number, sample)) < len(sample):
        return None
    fits = [pc.match_substring_regex(cells, pattern) for pattern in PATTERNS.values()]
    best = max(fits, key=lambda fit: pc.sum(fit).as_py())
    if pc.sum(best).as_py() == count:
        return None
    row = pc.index(best, False).as_py()
    return (
        f"{row_location(path, row)} has {cells[row].as_py()!r:.60}, which is not a number "
        "(the read option missing names words that stand for no value)"
    )


def identifying_names(options: ReadOptions) -> set[str]:
    """Return the folded names of the id columns, whose cells must never be altered."""
    return {"id", *map(fold, options.text)} | ({"uniqueid"} - set(map(fold, options.earlier)))


def identifiers(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return integers if that alters no cell, else the text. Only an empty cell is missing."""
    cells = _blank_as_null(cells)
    integers = exact_integers(cells)
    return cells if integers is None else integers


def number_lists(lists: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Convert lists of text to lists of float64; None if an item is not a number."""
    whole = lists.combine_chunks()
    items = pa.chunked_array([pc.utf8_trim_whitespace(whole.values)])
    items = pc.if_else(pc.is_in(pc.utf8_lower(items), strings(sorted(MISSING))), _NULL_STRING, items)
    values = try_cast(items, pa.float64())
    if values is None:
        return None
    return pa.chunked_array(
        [pa.ListArray.from_arrays(whole.offsets, values.combine_chunks(), mask=whole.is_null())]
    )


def _blank_as_null(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(pc.equal(cells, text("")), _NULL_STRING, cells)


def _first_present(cells: pa.ChunkedArray) -> str | None:
    if cells.null_count == len(cells):
        return None
    return str(cells[0].as_py() or cells.drop_null()[0].as_py())


def looks_like_number(cell: str) -> bool:
    return _EITHER.match(cell) is not None


def cell_kind(cell: str) -> str:
    """Classify a cell as "missing", "number", "date" or "text"."""
    if cell.casefold() in MISSING:
        return "missing"
    if looks_like_number(cell) or cell.startswith("["):
        return "number"
    return "date" if looks_like_date(cell) else "text"


def stack_cells(parts: list[dict[K, pa.ChunkedArray]]) -> dict[K, pa.ChunkedArray]:
    """Join tables of text cells end to end. A column is blank in the rows of a table that lacks it."""
    chunks: dict[K, list[pa.Array]] = {name: [] for part in parts for name in part}
    for part in parts:
        rows = max(map(len, part.values()), default=0)
        for name, own in chunks.items():
            own += part[name].chunks if name in part else [pa.repeat(text(""), rows)]
    return {name: pa.chunked_array(own, pa.string()) for name, own in chunks.items()}


def exact_integers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return the cells as integers if writing those out gives the same cells."""
    integers = try_cast(cells, pa.int64())
    return integers if integers is not None and integers.cast(pa.string()).equals(cells) else None


def plain_numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Parse numbers as programs write them. Zero-padded or huge integers are codes, and give None."""
    floats = try_cast(cells, pa.float64())
    if floats is None or not all(all_match(part, r"^[-+]?[0-9]+$") for part in (cells.slice(0, 16), cells)):
        return floats
    return exact_integers(pc.replace_substring_regex(cells, r"^\+|^-(0)$", r"\1"))


def written_numbers(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray | None:
    """Parse numbers with this decimal mark, thousands separators and any way to write a minus."""
    if not (all_match(cells.slice(0, 16), PATTERNS[decimal]) and all_match(cells, PATTERNS[decimal])):
        return None
    cells = pc.replace_substring_regex(cells, f"[{',' if decimal == '.' else '.'}{_SPACES}]", "")
    cells = pc.replace_substring_regex(cells, r"^\((.*)\)$|^(.*)-$|^−(.*)$", r"-\1\2\3")
    return plain_numbers(pc.replace_substring(cells, ",", "."))
