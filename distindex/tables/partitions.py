"""Hive partitioning: folder names such as ``day=1/site=a``, read as typed columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote, unquote

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.names import align

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
#: What DuckDB, pandas, Python and MySQL put in a folder's name for a missing value.
NULL_WORDS = frozenset({"", "NULL", "null", "None", "nan", "NaN", "NaT", "<NA>", "\\N", "__NULL__"})
#: Among numbers or dates these mean null too. Among words they do not: NA is also Namibia.
NULLS_AMONG_VALUES = NULL_WORDS | {"NA", "N/A", "n/a", "na", "none", "NONE", "Null", "NAN"}

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_ANY_INTEGER = re.compile(r"([+-]?[0-9]{1,40})(?:\.0*)?")
_CODE = re.compile(r"0[0-9]{2,}")


def is_partition_folder(name: str) -> bool:
    return name.find("=") > 0


def partition_of(path: str) -> str:
    """Return the hive folders on a file's path."""
    return "/".join(filter(is_partition_folder, path.split("/")[:-1]))


def partition_text(values: Mapping[str, pa.Scalar]) -> str:
    """Return the hive folders for these values, percent-encoded."""

    def spelled(value: pa.Scalar) -> str:
        if not value.is_valid:
            return HIVE_NULL
        text = quote(value.cast(pa.string()).as_py(), safe=" :")
        return text.replace("_", "%5F") if text == HIVE_NULL else text

    return "/".join(f"{quote(name, safe=' ')}={spelled(value)}" for name, value in values.items())


def partition_values(partition: str) -> dict[str, str | None]:
    """Return the decoded value of each folder by its column's name; None for Hive's null."""
    pairs = (folder.split("=", 1) for folder in partition.split("/") if folder)
    return {unquote(key): None if value == HIVE_NULL else unquote(value) for key, value in pairs}


def partition_texts(partitions: Iterable[str], known: Sequence[str]) -> dict[str, set[str]]:
    """Return each partition column's values as written, under its spelling in `known` if it has one."""
    texts: dict[str, set[str]] = {}
    for partition in dict.fromkeys(partitions):
        values = partition_values(partition)
        for name, value in zip(align(list(values), [*known, *texts]), values.values(), strict=True):
            seen = texts.setdefault(name, set())
            if value is not None:
                seen.add(value)
    return texts


def partition_types(partitions: Iterable[str], stored: dict[str, pa.DataType]) -> dict[str, pa.DataType]:
    """Return each partition column's type: that in `stored`, else integer if lossless, else text."""
    kinds = {}
    for name, texts in partition_texts(partitions, list(stored)).items():
        if name in stored and not pa.types.is_null(stored[name]):
            kinds[name] = stored[name]
        else:
            kinds[name] = pa.int64() if all(map(_is_plain_integer, texts)) else pa.string()
    return kinds


def partition_scalar(text: str | None, field: pa.Field) -> pa.Scalar:
    """Convert a folder's value to its column's type, in which ``01`` may become 1, and ``NULL`` null."""
    is_text = pa.types.is_string(field.type) or pa.types.is_binary(field.type)
    if text is None or (text in NULLS_AMONG_VALUES and not is_text):
        return pa.scalar(None, field.type)
    try:
        if not pa.types.is_integer(field.type):
            return pa.scalar(text, pa.string()).cast(field.type)
        if whole := _ANY_INTEGER.fullmatch(text):
            return pa.scalar(int(whole[1]), field.type)
    except (pa.ArrowException, OverflowError):
        pass
    raise _does_not_fit(text, field, "without loss")


def check_partitions(partitions: Iterable[str], schema: pa.Schema) -> None:
    """Refuse folders whose values do not fit the types that their columns already have."""
    for name, texts in partition_texts(partitions, schema.names).items():
        field = schema.field(name)
        scalars = {text: partition_scalar(text, field) for text in sorted(texts)}
        if pa.types.is_integer(field.type):
            _check_padding({text: held.as_py() for text, held in scalars.items() if held.is_valid}, field)


def _check_padding(numbers: dict[str, int], field: pa.Field) -> None:
    """Refuse leading zeros that are part of a code (``007``), and warn of mere padding (``01``)."""
    widths = Counter(map(len, numbers))
    spellings: dict[int, str] = {}
    for text, number in numbers.items():
        first = spellings.setdefault(number, text)
        if first != text:
            raise _does_not_fit(first, field, f"and be told from {field.name}={text!r}")
        if _CODE.fullmatch(text) and widths[len(text)] == 1:
            raise _does_not_fit(text, field, "without loss")
    if altered := [text for text, number in numbers.items() if text != str(number)]:
        remarks.warn(
            "the partition value %s=%r is held as the integer %d; build anew to keep it as written",
            field.name,
            altered[0],
            numbers[altered[0]],
        )


def _does_not_fit(text: str, field: pa.Field, how: str) -> InputError:
    return InputError(
        f"the partition value {field.name}={text!r} cannot be held as {field.type}, its type in "
        f"the other data, {how}; rename the folder, or build anew to read all as text"
    )


def _is_plain_integer(text: str) -> bool:
    return _PLAIN_INTEGER.fullmatch(text) is not None and -(2**63) <= int(text) < 2**63
