"""Convert a version's entries to and from the JSON of format 3, which adds members to format 2.

An added member is left out while it has its default. So this also reads format 2, and writes what it has
read of that format unchanged, as a vacuum must. The layout's own members are converted by `Layout`.
"""

from dataclasses import fields, replace
from typing import Any

from distindex.index.format import format2
from distindex.index.format.entries import Bundle, IndexSettings, IndexSource
from distindex.index.format.format1 import Record

#: The added members of each kind of record. Each is a field of the entry, with a plain JSON value.
_SETTINGS = ("window",)
_SOURCE = ("by_number",)


def _stored(record: Record, names: tuple[str, ...]) -> Record:
    return {name: record[name] for name in names if name in record}


def _not_default(entry: Any, names: tuple[str, ...]) -> Record:
    added = (one for one in fields(entry) if one.name in names)
    return {one.name: value for one in added if (value := getattr(entry, one.name)) != one.default}


def read_settings(record: Record) -> IndexSettings:
    return replace(format2.read_settings(record), **_stored(record, _SETTINGS))


def write_settings(settings: IndexSettings) -> Record:
    return format2.write_settings(settings) | _not_default(settings, _SETTINGS)


def read_source(record: Record) -> IndexSource:
    return replace(format2.read_source(record), **_stored(record, _SOURCE))


def write_source(source: IndexSource) -> Record:
    return format2.write_source(source) | _not_default(source, _SOURCE)


def read_bundle(record: Record) -> Bundle:
    """Read a bundle of any format. One of format 3 has the members of format 2, and further objects."""
    if record.get("format") == 3:
        return replace(format2.read_bundle(record | {"format": 2}), format=3)
    return format2.read_bundle(record)


def write_bundle(bundle: Bundle) -> Record:
    return format2.write_bundle(bundle) | ({"format": 3} if bundle.format == 3 else {})
