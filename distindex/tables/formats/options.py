"""The options that settle how an ambiguous file is read."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from distindex.errors import InputError
from distindex.tables.names import listed

FORMATS = (
    "parquet",
    "arrow",
    "npy",
    "csv",
    "ucr",
    "ts",
    "arff",
    "tsf",
    "float32",
    "float64",
    "fvecs",
    "ivecs",
    "bvecs",
)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "none": False}


@dataclass(frozen=True)
class ReadOptions:
    """Checked `read_options`. None means: detect it.

    `earlier` is no option of the user's: it names the columns that the source had when an index was built
    from it, so that its later files are read the same way.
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
    """Check a user's mapping, whose values may be the strings of a command line."""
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
    """Say how to give a read option, for the end of a message."""
    return f"set the read option {example} (--read KEY=VALUE, or read_options= in Python)"


def _words(value: Any) -> tuple[str, ...]:
    return tuple(str(word).strip() for word in (value.split(",") if isinstance(value, str) else value))


def _count(value: Any) -> int:
    if not str(value).isdigit():
        raise ValueError(value)
    return int(value)


def _length(value: Any) -> int:
    if _count(value) < 1:
        raise ValueError(value)
    return int(value)


def _truth(value: Any) -> bool:
    return _TRUTH[str(value).lower()]


def _delimiter(value: Any) -> str:
    mark = _DELIMITERS.get(value, value)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise ValueError(value)
    return str(mark)


def _encoding(value: Any) -> str:
    "".encode(value)  # Refuses codecs that are not text encodings.
    return codecs.lookup(value).name


def _date_format(value: Any) -> str:
    if "%" not in value:
        raise ValueError(value)
    return str(value)


_PARSERS: dict[str, tuple[Any, str]] = {
    "format": (lambda value: FORMATS[FORMATS.index(value)], f"one of {listed(FORMATS, len(FORMATS))}"),
    "encoding": (_encoding, "an encoding such as cp1252"),
    "delimiter": (_delimiter, "one character, 'tab' or 'space'"),
    "decimal": ({".": ".", ",": ",", "point": ".", "comma": ","}.__getitem__, "'.' or ','"),
    "date_format": (_date_format, "a strptime format such as %d/%m/%Y"),
    "header": (_truth, "true or false"),
    "names": (_words, "a list of column names"),
    "skip": (_count, "a number of lines"),
    "footer": (_count, "a number of rows"),
    "missing": (_words, "a list of words"),
    "text": (_words, "a list of column names"),
    "length": (_length, "a number of values"),
    "ragged": (_truth, "true or false"),
}
settle = option_hint  # forwarded shared
