"""Parse and check `read_options`, with which a user says how an ambiguous file is to be read."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from distindex.errors import InputError
from distindex.tables.formats import FORMATS
from distindex.tables.names import listed

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "none": False}


@dataclass(frozen=True)
class ReadOptions:
    """The user's `read_options`, checked. An option that is None is detected from the file.

    `earlier` is not set by the user. It lists the columns that the source had when an index was built from
    it, so that files added later are read the same way.
    """

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header: bool | None = None
    names: tuple[str, ...] | None = None
    skip: int | None = None
    footer: int | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    length: int | None = None
    ragged: bool = False
    earlier: tuple[str, ...] = ()


def parse_options(given: Mapping[str, Any] | None, text: Sequence[str] | str = ()) -> ReadOptions:
    """Check the user's mapping, whose values may be command-line strings. `text` adds to that option."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"read_options must be a mapping, such as {{'delimiter': ';'}}, not {given!r:.40}")
    parsed: dict[str, Any] = {}
    for key, value in (given or {}).items():
        name = str(key).replace("-", "_")
        if name not in _PARSERS:
            raise InputError(
                f"there is no read option {key!r}; the options are {listed(list(_PARSERS), len(_PARSERS))}"
            )
        parse, expected = _PARSERS[name]
        try:
            if value is not None:
                parsed[name] = parse(value)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"the read option {name} must be {expected}, not {value!r}") from None
    extra = (text,) if isinstance(text, str) else tuple(str(name) for name in text if name is not None)
    parsed["text"] = parsed.get("text", ()) + extra
    return ReadOptions(**parsed)


def option_hint(example: str) -> str:
    """Return the end of an error message that tells the user to set a read option, such as ``skip=1``."""
    return f"set the read option {example} (--read KEY=VALUE, or read_options= in Python)"


def _parse_list(value: Any) -> tuple[str, ...]:
    return tuple(str(word).strip() for word in (value.split(",") if isinstance(value, str) else value))


def _parse_count(value: Any) -> int:
    if not str(value).isdigit():
        raise ValueError(value)
    return int(value)


def _parse_length(value: Any) -> int:
    if _parse_count(value) < 1:
        raise ValueError(value)
    return int(value)


def _parse_bool(value: Any) -> bool:
    return _BOOLEANS[str(value).lower()]


def _parse_delimiter(value: Any) -> str:
    mark = _DELIMITERS.get(value, value)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise ValueError(value)
    return str(mark)


def _parse_encoding(value: Any) -> str:
    "".encode(value)  # Refuses codecs that are not text encodings.
    return codecs.lookup(value).name


def _parse_date_format(value: Any) -> str:
    if "%" not in value or not re.fullmatch("(?:[^%]|%[aAbBcdfGHIjmMpSuUVwWxXyYzZ%])*", value):
        raise ValueError(value)
    return str(value)


#: For each option, its parser and what the error says that it must be.
_PARSERS: dict[str, tuple[Any, str]] = {
    "format": (lambda value: FORMATS[value].name, f"one of {listed(list(FORMATS), len(FORMATS))}"),
    "encoding": (_parse_encoding, "an encoding such as cp1252"),
    "delimiter": (_parse_delimiter, "one character, 'tab' or 'space'"),
    "decimal": ({".": ".", ",": ",", "point": ".", "comma": ","}.__getitem__, "'.' or ','"),
    "date_format": (_parse_date_format, "a strptime format such as %d/%m/%Y"),
    "header": (_parse_bool, "true or false"),
    "names": (_parse_list, "a list of column names"),
    "skip": (_parse_count, "a number of lines"),
    "footer": (_parse_count, "a number of rows"),
    "missing": (_parse_list, "a list of words"),
    "text": (_parse_list, "a list of column names"),
    "length": (_parse_length, "a number of values"),
    "ragged": (_parse_bool, "true or false"),
}
