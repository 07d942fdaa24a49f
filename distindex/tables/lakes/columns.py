"""A table's columns, and finding them in a file that was written under other names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from distindex.tables.schemas import is_list


@dataclass(frozen=True)
class Column:
    """A column, or a part of a nested one. It is found by `id` if both it and the file have one."""

    name: str
    stored_as: tuple[str, ...]
    id: int | None = None
    parts: tuple[Column, ...] = ()  # a struct's fields, a list's item, or a map's key and value
    default: pa.Scalar | None = None  # its value in the files that were written before it was added


def field_id(field: pa.Field) -> int | None:
    number = (field.metadata or {}).get(b"PARQUET:field_id")
    return None if number is None else int(number)


def parts_of(kind: pa.DataType) -> list[pa.Field]:
    if pa.types.is_map(kind):
        return [kind.key_field, kind.item_field]
    if is_list(kind):
        return [kind.value_field]
    return list(kind) if pa.types.is_struct(kind) else []


def _with_parts(kind: pa.DataType, parts: Sequence[pa.Field]) -> pa.DataType:
    if pa.types.is_map(kind):
        return pa.map_(*parts)
    if pa.types.is_large_list(kind):
        return pa.large_list(parts[0])
    if is_list(kind):
        return pa.list_(parts[0], getattr(kind, "list_size", -1))
    return pa.struct(parts) if pa.types.is_struct(kind) else kind


def bare(kind: pa.DataType) -> pa.DataType:
    """A type without its library's notes, and with the lists that a Parquet file of it would give."""
    parts = [pa.field(part.name, bare(part.type)) for part in parts_of(kind)]
    if pa.types.is_map(kind):
        return pa.map_(parts[0].type, parts[1].type)
    if is_list(kind):
        return pa.list_(parts[0].type, getattr(kind, "list_size", -1))
    return _with_parts(kind, parts)


def matched(fields: Iterable[pa.Field], columns: Sequence[Column]) -> list[Column | None]:
    """The column that each of a file's fields holds; None for one that the table has dropped."""
    by_id = {column.id: column for column in columns if column.id is not None}
    by_name = {name: column for column in columns for name in column.stored_as}
    found = []
    fields = list(fields)
    names = {field.name for field in fields}
    any_case = {name.lower(): column for name, column in by_name.items() if name not in names}
    for field in fields:
        if by_id and (number := field_id(field)) is not None:
            found.append(by_id.get(number))
        else:
            found.append(by_name.get(field.name) or any_case.get(field.name.lower()))
    return found


def renamed(kind: pa.DataType, column: Column) -> pa.DataType:
    """A stored type with the table's names for the fields of its structs."""
    parts = parts_of(kind)
    if pa.types.is_struct(kind):
        parts = [
            part.with_name(f"\0dropped {at}")
            if own is None
            else part.with_name(own.name).with_type(renamed(part.type, own))
            for at, (part, own) in enumerate(zip(parts, matched(parts, column.parts), strict=True))
        ]
    elif len(parts) == len(column.parts):
        parts = [
            part.with_type(renamed(part.type, own)) for part, own in zip(parts, column.parts, strict=True)
        ]
    return _with_parts(kind, parts)


def identity(column: Column, kind: pa.DataType) -> str:
    """What stays the same for as long as the column means the same in the files that are there."""
    inner = [identity(own, part.type) for own, part in zip(column.parts, parts_of(kind), strict=True)]
    own = column.stored_as[0] if column.id is None else str(column.id)
    if pa.types.is_struct(kind):
        return (
            f"{own}<{','.join(f'{part.name}:{one}' for part, one in zip(column.parts, inner, strict=True))}>"
        )
    return own + "".join(one for one in inner if "<" in one)
