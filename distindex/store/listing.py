"""MERGED: rewrite as one docstring.

Walking folders. Each walk gives all that is there or fails: a folder left out would be data lost.

Shell patterns over keys. fsspec's own matching leaves out any folder that it cannot list.
"""

import os
import re
import stat
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from typing import Any

from distindex.errors import InputError, StoreError
from distindex.store import s3
from distindex.store.failures import translate

#: Their filesystems list a whole prefix in one series of requests, and pass on its failures.
_FLAT = ("gs", "gcs", "abfs", "abfss", "az")
_TIMES = ("LastModified", "last_modified", "mtime", "created")
_TAGS = ("ETag", "etag", "Content-MD5", "Last-Modified")

Entry = tuple[str, Mapping[str, Any]]


@dataclass(frozen=True)
class ObjectInfo:
    """An object as listed. `tag` changes when it is rewritten; `modified` is in epoch seconds.

    If the store tells no time, `modified` is infinite, so that the object is never taken for an old one.
    """

    key: str
    size: int
    tag: str
    modified: float


def described(key: str, details: Mapping[str, Any]) -> ObjectInfo:
    """From the details that fsspec gives, whose names differ between filesystems."""
    moment = next((details[name] for name in _TIMES if details.get(name)), None)
    seconds = moment.timestamp() if isinstance(moment, datetime) else float(moment or 0)
    tag = next((details[name] for name in _TAGS if details.get(name)), seconds)
    return ObjectInfo(key, int(details["size"]), str(tag).strip('"'), seconds or float("inf"))


def local_info(path: str, key: str) -> ObjectInfo | None:
    """A file's details; None for a folder."""
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        return None
    return ObjectInfo(key, status.st_size, str(status.st_mtime_ns), status.st_mtime)


def walk_disk(path: str, key: str, wanted: Callable[[str], bool] = bool) -> Iterator[ObjectInfo]:
    """The files at and below `path`, following links. It looks only at the keys that are `wanted`."""
    try:
        if info := local_info(path, key):
            yield info
            return
        names = os.listdir(path)
    except (FileNotFoundError, NotADirectoryError):
        # Its target may be on a disk that is not mounted. Editors' locks are such links too, but hidden.
        if os.path.islink(path) and not os.path.basename(path).startswith("."):
            raise StoreError(
                f"cannot list {path}: it is a link to {os.readlink(path)}, which does not exist"
            ) from None
        return
    except OSError as error:
        raise translate(error, "list", path, {}) from None
    for name in names:
        below = f"{key}/{name}" if key else name
        if wanted(below):
            yield from walk_disk(os.path.join(path, name), below, wanted)


def _walk_folders(filesystem: Any, folder: str) -> Iterator[Entry]:
    """One listing for each folder. fsspec's own walk omits those that fail."""
    try:
        entries = filesystem.ls(folder, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        if entry["type"] != "directory":
            yield entry["name"], entry
        elif entry["name"].strip("/") != folder.strip("/"):
            yield from _walk_folders(filesystem, entry["name"])


def _entries(filesystem: Any, protocol: str, folder: str, stem: str) -> Iterator[Entry]:
    if protocol == "s3":
        return s3.objects_under(filesystem, f"{folder}/{stem}")
    if protocol not in _FLAT:
        return _walk_folders(filesystem, folder)
    found = filesystem.find(folder, detail=True, prefix=stem)
    if isinstance(found, dict):
        return iter(found.items())
    # A blob has the folder's name, and adlfs shows what lies behind it only in a listing from above.
    above, _, name = folder.rpartition("/")
    return _entries(filesystem, protocol, above, f"{name}/{stem}")


def bucket_is_missing(filesystem: Any, protocol: str, path: str) -> bool:
    """True only if the server says so. A role that is confined to a prefix may not ask about its bucket."""
    try:
        if protocol == "s3":
            filesystem.call_s3("head_bucket", Bucket=filesystem.split_path(path)[0])
        elif protocol in _FLAT:
            filesystem.info(path.partition("/")[0])
    except Exception as error:
        return isinstance(error, FileNotFoundError)
    return False


def walk_remote(filesystem: Any, protocol: str, folder: str, key: str, stem: str = "") -> list[ObjectInfo]:
    """The objects below the path `folder`, whose key is `key`, in those of its names that begin with `stem`.

    Empty objects that only stand for folders are left out.
    """
    inside = f"{folder.strip('/')}/".lstrip("/")
    found = {}
    for path, details in _entries(filesystem, protocol, folder.rstrip("/"), stem):
        if path.lstrip("/").startswith(inside + stem) and not path.endswith("/"):
            name = path.lstrip("/").removeprefix(inside)
            found[name] = described(f"{key}/{name}" if key else name, details)
    folders: set[str] = set()
    for name in found:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return [info for name, info in found.items() if info.size or name not in folders]


class Glob:
    """``*``, ``?`` and ``[...]`` match within a name, and ``**`` stands for any number of names."""

    def __init__(self, text: str):
        self._parts = [part for part in text.split("/") if part]
        if any("**" in part and part != "**" for part in self._parts):
            raise InputError(f"in the pattern {text}, ** must stand alone between slashes, as in **/*.csv")
        #: What the first name of every match begins with.
        self.stem = re.split(r"[*?\[]", self._parts[0])[0]

    def _past_stars(self, places: set[int]) -> set[int]:
        for place, part in enumerate(self._parts):
            if part == "**" and place in places:
                places.add(place + 1)
        return places

    def _places(self, key: str) -> set[int]:
        """Each number of the pattern's parts that `key` can have used up."""
        places = self._past_stars({0})
        for name in key.split("/"):
            parts = [(place, self._parts[place]) for place in places if place < len(self._parts)]
            stayed = {place for place, part in parts if part == "**"}
            moved = {place + 1 for place, part in parts if fnmatchcase(name, part)}
            places = self._past_stars(stayed | moved)
        return places

    def matches(self, key: str) -> bool:
        return len(self._parts) in self._places(key)

    def may_lead_to_a_match(self, key: str) -> bool:
        """Whether `key`, or anything in a folder of that name, could match."""
        return bool(self._places(key))
