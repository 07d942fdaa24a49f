"""Giving a type to each column of a text file, from all of its cells."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError
from distindex.tables.buffers import strings, text
from distindex.tables.formats import numerals
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.tables.names import fold, row_location
from distindex.tables.text.dates import looks_like_date, parse_dates

_NO_TEXT = pa.nulls(1, pa.string())[0]


def type_columns(
    cells: dict[str, pa.ChunkedArray], path: str, options: ReadOptions
) -> tuple[dict[str, pa.ChunkedArray], dict[str, str]]:
    """Type trimmed cells. Also say, for each column that nearly was numbers or dates, why it is text."""
    identifying = identifying_names(options)
    missing = strings(sorted(numerals.MISSING | {word.lower() for word in options.missing}))
    typed: dict[str, pa.ChunkedArray] = {}
    numeric: dict[str, pa.ChunkedArray] = {}
    notes = {}
    for name, column in cells.items():
        if fold(name) in identifying:
            typed[name] = identifiers(column)
            continue
        present = column
        if options.missing or numerals.try_cast(column, pa.float64()) is None:
            present = pc.if_else(pc.is_in(pc.utf8_lower(column), missing), _NO_TEXT, column)
        first = _first(present)
        if first is None:
            typed[name] = pa.chunked_array([pa.nulls(len(column))])
        elif (found := _not_numbers(present, first, options, f"the column {name!r} of {path}")) is not None:
            typed[name] = found
        else:
            numeric[name] = present
    for name, numbers in _numbers(numeric, path, options.decimal).items():
        typed[name] = _blank_as_null(cells[name]) if numbers is None else numbers
        if numbers is None and (note := _blame(numeric[name], path)):
            notes[name] = note
    return {name: typed[name] for name in cells}, notes


def identifying_names(options: ReadOptions) -> set[str]:
    """Return the folded names of the columns whose cells are never altered."""
    return {"id", *map(fold, options.text)} | ({"uniqueid"} - set(map(fold, options.earlier)))


def identifiers(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return integers if that alters no cell, else the text. Only an empty cell is missing."""
    cells = _blank_as_null(cells)
    integers = numerals.exact_integers(cells)
    return cells if integers is None else integers


def _blank_as_null(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(pc.equal(cells, text("")), _NO_TEXT, cells)


def _first(cells: pa.ChunkedArray) -> str | None:
    if cells.null_count == len(cells):
        return None
    return str(cells[0].as_py() or cells.drop_null()[0].as_py())


def _not_numbers(
    cells: pa.ChunkedArray, first: str, options: ReadOptions, where: str
) -> pa.ChunkedArray | None:
    if first.lower() in ("true", "false") and numerals.all_match(cells, "^(?i:true|false)$"):
        return cells.cast(pa.bool_())
    if first.startswith("[") and numerals.all_match(cells, r"(?s)^\[.*\]$"):
        inside = pc.utf8_trim(cells, "[] \n")
        return number_lists(pc.split_pattern_regex(inside, r"\s*,\s*|\s+"))
    if options.date_format or not numerals.looks_like_number(first):
        return parse_dates(cells, first, options.date_format, where)
    return None


def number_lists(lists: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Convert lists of text to lists of float64; None if an item is not a number."""
    whole = lists.combine_chunks()
    items = pa.chunked_array([pc.utf8_trim_whitespace(whole.values)])
    items = pc.if_else(pc.is_in(pc.utf8_lower(items), strings(sorted(numerals.MISSING))), _NO_TEXT, items)
    values = numerals.try_cast(items, pa.float64())
    if values is None:
        return None
    return pa.chunked_array(
        [pa.ListArray.from_arrays(whole.offsets, values.combine_chunks(), mask=whole.is_null())]
    )


def _numbers(
    columns: dict[str, pa.ChunkedArray], path: str, decimal: str | None
) -> dict[str, pa.ChunkedArray | None]:
    """Parse the numeric columns. One that fits both decimal marks follows those that fit only one."""
    plain = {name: None if decimal == "," else numerals.plain_numbers(c) for name, c in columns.items()}
    marks = decimal or ".,"
    readings = {
        name: {mark: found for mark in marks if (found := numerals.written_numbers(cells, mark)) is not None}
        for name, cells in columns.items()
        if plain[name] is None
    }
    if not any(readings.values()):
        return plain
    for name, found in plain.items():
        if found is not None:
            other = None if decimal else numerals.written_numbers(columns[name], ",")
            readings[name] = {".": found} if other is None else {".": found, ",": other}
    evidence = {mark for found in readings.values() if len(found) == 1 for mark in found}
    parsed = {}
    for name, found in readings.items():
        if len(found) == 2 and not found["."].equals(found[","]):
            if len(evidence) != 1:
                marked = columns[name].filter(pc.match_substring_regex(columns[name], "[.,]"))
                raise InputError(
                    f"the numbers in the column {name!r} of {path}, such as {_first(marked)!r}, are "
                    "ambiguous: the mark could be decimal or separate thousands; "
                    + option_hint("decimal=. or decimal=,")
                )
            parsed[name] = found[next(iter(evidence))]
        else:
            parsed[name] = next(iter(found.values()), None)
    return parsed


def _blame(cells: pa.ChunkedArray, path: str) -> str | None:
    """Name the first cell that keeps a column of mostly numbers, or of dates, from being one."""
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
    if 2 * sum(map(numerals.looks_like_number, sample)) < len(sample):
        return None
    fits = [pc.match_substring_regex(cells, pattern) for pattern in numerals.PATTERNS.values()]
    best = max(fits, key=lambda fit: pc.sum(fit).as_py())
    if pc.sum(best).as_py() == count:
        return None
    row = pc.index(best, False).as_py()
    return (
        f"{row_location(path, row)} has {cells[row].as_py()!r:.60}, which is not a number "
        "(the read option missing names words that stand for no value)"
    )
