"""List the objects under a folder, and match keys against shell patterns.

A listing is complete or it fails, because a folder left out would be data lost. fsspec's own ``walk``
and ``glob`` omit the folders that they cannot list, so neither is used.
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
from distindex.store.failures import http_status, translate

#: Their filesystems list a whole prefix in one series of requests, and pass on its failures.
_FLAT = ("gs", "gcs", "abfs", "abfss", "az")
_TIMES = ("LastModified", "last_modified", "mtime", "created")
_TAGS = ("ETag", "etag", "Content-MD5", "Last-Modified")

_Entry = tuple[str, Mapping[str, Any]]


@dataclass(frozen=True)
class ObjectInfo:
    """An object as listed. `tag` changes when it is rewritten; `modified` is in epoch seconds.

    If the store tells no time, `modified` is infinite, so that the object is never taken for an old one.
    """

    key: str
    size: int
    tag: str
    modified: float


def object_info(key: str, details: Mapping[str, Any]) -> ObjectInfo:
    """Convert the details that fsspec gives, whose names differ between filesystems."""
    moment = next((details[name] for name in _TIMES if details.get(name)), None)
    seconds = moment.timestamp() if isinstance(moment, datetime) else float(moment or 0)
    tag = next((details[name] for name in _TAGS if details.get(name)), seconds)
    return ObjectInfo(key, int(details["size"]), str(tag).strip('"'), seconds or float("inf"))


def local_info(path: str, key: str) -> ObjectInfo | None:
    """Return a local file's details, or None for a folder."""
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        return None
    return ObjectInfo(key, status.st_size, str(status.st_mtime_ns), status.st_mtime)


def walk_disk(path: str, key: str, wanted: Callable[[str], bool] = bool) -> Iterator[ObjectInfo]:
    """Yield the files at and below `path`, following links. Only `wanted` keys are visited."""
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


def walk_remote(filesystem: Any, protocol: str, folder: str, key: str, stem: str = "") -> list[ObjectInfo]:
    """List the objects below the path `folder`, whose key is `key`, under names that begin with `stem`.

    Empty objects that only stand for folders are left out.
    """
    inside = f"{folder.strip('/')}/".lstrip("/")
    found = {}
    for path, details in _entries(filesystem, protocol, folder.rstrip("/"), stem):
        if path.lstrip("/").startswith(inside + stem) and not path.endswith("/"):
            name = path.lstrip("/").removeprefix(inside)
            found[name] = object_info(f"{key}/{name}" if key else name, details)
    folders: set[str] = set()
    for name in found:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return [info for name, info in found.items() if info.size or name not in folders]


def _entries(filesystem: Any, protocol: str, folder: str, stem: str) -> Iterator[_Entry]:
    if protocol == "s3":
        try:
            return iter(list(_walk_s3(filesystem, folder, stem)))
        except OSError as error:
            if not stem or http_status(error) != 400:
                raise
        return _walk_s3(filesystem, folder, "")  # a directory bucket lists only whole folders
    if protocol not in _FLAT:
        return _walk_folders(filesystem, folder)
    found = filesystem.find(folder, detail=True, prefix=stem)
    if isinstance(found, dict):
        return iter(found.items())
    # A blob has the folder's name, and adlfs shows what lies behind it only in a listing from above.
    above, _, name = folder.rpartition("/")
    return _entries(filesystem, protocol, above, f"{name}/{stem}")


def _walk_folders(filesystem: Any, folder: str) -> Iterator[_Entry]:
    """Yield the files below a folder, with one request for each subfolder."""
    try:
        entries = filesystem.ls(folder, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        if entry["type"] != "directory":
            yield entry["name"], entry
        elif entry["name"].strip("/") != folder.strip("/"):
            yield from _walk_folders(filesystem, entry["name"])


def _s3_listing(s3: Any, folder: str, stem: str) -> dict[str, str]:
    """Return the request for the objects in `folder`, which includes the bucket, that begin with `stem`.

    It is made here because after an empty listing s3fs asks for the folder's bare name, which a role for
    ``folder/*`` may not do.
    """
    bucket, key, _ = s3.split_path(folder)
    return {"Bucket": bucket, "Prefix": f"{key.rstrip('/')}/{stem}" if key else stem, **s3.req_kw}


def _walk_s3(s3: Any, folder: str, stem: str, **options: str) -> Iterator[_Entry]:
    request = _s3_listing(s3, folder, stem) | options
    while True:
        page = s3.call_s3("list_objects_v2", **request)
        token = page.get("NextContinuationToken")
        if "IsTruncated" not in page or (page["IsTruncated"] and not token):
            raise OSError("the server's answer is not a whole listing")
        for entry in page.get("Contents", ()):
            yield f"{request['Bucket']}/{entry['Key']}", {**entry, "size": entry["Size"], "type": "file"}
        for entry in page.get("CommonPrefixes", ()):
            yield f"{request['Bucket']}/{entry['Prefix']}", {"type": "directory"}
        if not page["IsTruncated"]:
            return
        request["ContinuationToken"] = token


def children_on_disk(
    path: str, key: str, wanted: Callable[[str], bool]
) -> tuple[list[ObjectInfo], list[str]]:
    """Return the files directly in a local folder, and the keys of the folders in it."""
    files: list[ObjectInfo] = []
    folders = []
    for name in os.listdir(path):
        below = f"{key}/{name}" if key else name
        if not wanted(below):
            continue
        if os.path.isdir(inside := os.path.join(path, name)):
            folders.append(below)
        else:
            files.extend(walk_disk(inside, below))
    return files, folders


def children_on_s3(s3: Any, folder: str, key: str, stem: str) -> tuple[list[ObjectInfo], list[str]]:
    """Return the objects directly in the path `folder`, whose key is `key`, and the keys of its folders."""
    inside = f"{folder.strip('/')}/"
    files, folders = [], []
    for path, details in _walk_s3(s3, folder.rstrip("/"), stem, Delimiter="/"):
        name = path.removeprefix(inside)
        below = f"{key}/{name}" if key else name
        if details["type"] == "directory":
            folders.append(below[:-1])
        elif name:
            files.append(object_info(below, details))
    named = set(folders)
    return [info for info in files if info.size or info.key not in named], folders


def some_names(filesystem: Any, protocol: str, folder: str) -> list[str]:
    """Return the names of the objects directly in a remote folder; on S3, those that one request gives."""
    if protocol == "s3":
        page = filesystem.call_s3("list_objects_v2", Delimiter="/", **_s3_listing(filesystem, folder, ""))
        paths = [entry["Key"] for entry in page.get("Contents", ())]
    else:
        paths = filesystem.ls(folder, detail=False)
    return [path.rpartition("/")[2] for path in paths]


def bucket_region(s3: Any, path: str) -> str | None:
    """Return a bucket's region, if the server names it. S3 does so even when it refuses the request."""
    try:
        reply = s3.call_s3("head_bucket", Bucket=s3.split_path(path)[0])
    except OSError as error:
        reply = getattr(error.__cause__, "response", None) or {}
    region: str | None = reply.get("ResponseMetadata", {}).get("HTTPHeaders", {}).get("x-amz-bucket-region")
    return region


def bucket_is_missing(filesystem: Any, protocol: str, path: str) -> bool:
    """Return True only if the server says so. A role confined to a prefix may not be told."""
    try:
        if protocol == "s3":
            filesystem.call_s3("head_bucket", Bucket=filesystem.split_path(path)[0])
        elif protocol in _FLAT:
            filesystem.info(path.partition("/")[0])
    except Exception as error:
        return isinstance(error, FileNotFoundError)
    return False


class Glob:
    """A shell pattern over keys.

    ``*``, ``?`` and ``[...]`` match within a name, and ``**`` stands for any number of names.
    """

    def __init__(self, text: str):
        self._parts = [part for part in text.split("/") if part]
        if any("**" in part and part != "**" for part in self._parts):
            raise InputError(f"in the pattern {text}, ** must stand alone between slashes, as in **/*.csv")
        #: What the first name of every match begins with.
        self.stem = re.split(r"[*?\[]", self._parts[0])[0]

    def _skip_stars(self, states: set[int]) -> set[int]:
        for state, part in enumerate(self._parts):
            if part == "**" and state in states:
                states.add(state + 1)
        return states

    def _states(self, key: str) -> set[int]:
        """Run the pattern as an automaton, and return each count of its parts that can match `key`."""
        states = self._skip_stars({0})
        for name in key.split("/"):
            parts = [(state, self._parts[state]) for state in states if state < len(self._parts)]
            stayed = {state for state, part in parts if part == "**"}
            moved = {state + 1 for state, part in parts if fnmatchcase(name, part)}
            states = self._skip_stars(stayed | moved)
        return states

    def matches(self, key: str) -> bool:
        return len(self._parts) in self._states(key)

    def may_lead_to_a_match(self, key: str) -> bool:
        """Whether `key`, or anything in a folder of that name, could match."""
        return bool(self._states(key))
