"""Hive folder names, such as ``day=1/site=a``, as columns."""

from __future__ import annotations

import re
from collections.abc import Iterable
from urllib.parse import unquote

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.names import align

_NULL = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def is_partition_folder(name: str) -> bool:
    return name.find("=") > 0


def partition_of(path: str) -> str:
    """Return the hive folders on a file's path."""
    return "/".join(filter(is_partition_folder, path.split("/")[:-1]))


def partition_values(partition: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in partition.split("/") if folder)
    return {unquote(key): None if value == _NULL else unquote(value) for key, value in pairs}


def partition_types(partitions: Iterable[str], stored: dict[str, pa.DataType]) -> dict[str, pa.DataType]:
    """Type each partition column: as `stored` has it, else integer if nothing is altered, else text."""
    seen: dict[str, set[str | None]] = {}
    for partition in dict.fromkeys(partitions):
        values = partition_values(partition)
        for name, value in zip(align(list(values), [*stored, *seen]), values.values(), strict=True):
            seen.setdefault(name, set()).add(value)
    kinds = {}
    for name, texts in seen.items():
        if name in stored and not pa.types.is_null(stored[name]):
            kinds[name] = stored[name]
        else:
            integers = all(text is None or _is_integer(text) for text in texts)
            kinds[name] = pa.int64() if integers else pa.string()
    return kinds


def partition_scalar(text: str | None, field: pa.Field) -> pa.Scalar:
    """Convert a folder's value to its column's type."""
    try:
        if text is not None and pa.types.is_integer(field.type) and not _is_integer(text):
            raise pa.ArrowInvalid("not an integer as written")
        return pa.scalar(text, pa.string()).cast(field.type)
    except pa.ArrowException:
        raise InputError(
            f"the partition value {field.name}={text!r} cannot be held as {field.type}, its type in "
            "the other data, without loss; rename the folder, or build anew to read all as text"
        ) from None


def _is_integer(text: str) -> bool:
    return _INTEGER.fullmatch(text) is not None and -(2**63) <= int(text) < 2**63
