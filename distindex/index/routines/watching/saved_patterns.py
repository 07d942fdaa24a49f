"""Saved patterns as users give them: a mapping from names, or a folder with a JSON file for each."""

import json
import os
import posixpath
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from distindex.errors import InputError, NotFoundError
from distindex.index.query.alike import Alike
from distindex.store.objects import Store
from distindex.tables.names import listed

#: The pattern of the alerts that an anomaly score raises.
ANOMALY = "anomaly"
_NEEDED = ("query", "radius")
_OPTIONS = ("where", "exclusion", *Alike._fields)
_SUFFIX = ".json"


@contextmanager
def about_pattern(name: str) -> Iterator[None]:
    """Put the pattern's name before the message of any bad input."""
    try:
        yield
    except (InputError, NotFoundError) as error:
        error.args = (f"the pattern {name!r:.80}: {error}",)
        raise


def saved_patterns(patterns: Any, storage_options: Mapping[str, Any] | None) -> dict[str, dict[str, Any]]:
    """Return the query, radius and options of each pattern, by name. Their values are not yet checked."""
    if isinstance(patterns, str | os.PathLike):
        patterns = _read_folder(Store(patterns, storage_options))
    elif not isinstance(patterns, Mapping):
        raise InputError(
            f"patterns must be a folder, or a mapping like {{'name': (query, radius)}}, not {patterns!r:.40}"
        )
    found = {}
    for name, pattern in patterns.items():
        if not isinstance(name, str) or not name or not name.isprintable():
            raise InputError(f"a pattern's name must be printable text, not {name!r:.40}")
        with about_pattern(name):
            if name == ANOMALY:
                raise InputError("that name is kept for anomalies; choose another")
            found[name] = _members(pattern)
    return found


def _members(pattern: Any) -> dict[str, Any]:
    match pattern:
        case Mapping():
            members = dict(pattern)
        case (query, radius):
            members = {"query": query, "radius": radius}
        case (query, radius, Mapping() as options):
            members = {**options, "query": query, "radius": radius}
        case _:
            raise InputError("it must be (query, radius), (query, radius, options) or a mapping of those")
    for name in members:
        if name not in _NEEDED + _OPTIONS:
            raise InputError(f"it has no option {name!r:.40}; the options are {listed(_OPTIONS)}")
    for name in _NEEDED:
        if members.get(name) is None:
            raise InputError(f"it has no {name}")
    return {name: value for name, value in members.items() if value is not None}


def _read_folder(store: Store) -> dict[str, Any]:
    """Read the JSON files directly in a folder, or the one file that `store` is."""
    if store.uri.lower().endswith(_SUFFIX) and store.info():
        folder, _, only = store.uri.replace(os.sep, "/").rpartition("/")
        store, keys = Store(folder or "/", store.options), [only]
    else:
        keys = [info.key for info in store.list() if "/" not in info.key and not info.key.startswith(".")]
    names = {key: key[: -len(_SUFFIX)] for key in keys if key.lower().endswith(_SUFFIX)}
    if not names:
        raise NotFoundError(f"there are no saved patterns in {store.uri}; each is a file NAME.json")
    return {name: _read_file(store, key) for key, name in names.items()}


def _read_file(store: Store, key: str) -> dict[str, Any]:
    try:
        members = json.loads(store.read(key))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{store.url(key)} is not valid JSON: {error!s:.100}") from None
    if not isinstance(members, dict):
        raise InputError(
            f'{store.url(key)} must hold an object such as {{"query": [1, 2, 3], "radius": 0.5}}'
        )
    query = members.get("query")
    if isinstance(query, list) and (texts := [one for one in query if isinstance(one, str)]):
        raise InputError(
            f"{store.url(key)} has the text {texts[0]!r:.40} in its query; give numbers, unquoted"
        )
    if isinstance(query, str) and "://" not in query and not os.path.isabs(query):
        members["query"] = store.url(posixpath.normpath(query))
    return members
