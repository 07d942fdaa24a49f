"""The version log: numbered JSON manifests, each committed by creating it only if it is absent.

That conditional write is all that orders concurrent writers, so the store is probed for it before long work.
`Attempts` keeps a slow writer from losing to a quick one for ever.
"""

import base64
import hashlib
import json
import logging
import os
import re
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from math import inf
from typing import Any

from distindex.errors import CorruptError, DistindexError, InputError, NotFoundError, StoreError
from distindex.store.checksums import damaged, is_sealed, seal, unseal
from distindex.store.failures import DeniedError, RefusedError, error_code
from distindex.store.filesystems import create_on_s3
from distindex.store.objects import Ranges, Store

log = logging.getLogger(__name__)

_KEY = re.compile(r"versions/([0-9]{10})\.json")
_ROUND_REQUESTS = 512
_ROUND_BYTES = 64 << 20
_ADVICE = "; nothing was deleted, and it is safe to run again"
_PROBE = b"a test of exclusive creation; it can be deleted\n"
#: Where a writer that keeps losing claims a version, as the JSON ``[version, seconds]``.
TURN = ".turn"
_LOSSES_BEFORE_A_CLAIM = 2
#: A claim lasts this many times as long as its writer's quickest attempt, and at most this many seconds.
_CLAIMED_ATTEMPTS = 4
_LONGEST_CLAIM = 300.0
_LOOKS = 40


class UnknownOutcomeError(StoreError):
    """A commit may or may not have happened."""

    @property
    def what(self) -> str:
        """The message without the advice to run again, which does not hold for every writer."""
        return str(self).removesuffix(_ADVICE)


class VersionLog:
    """The manifests under ``versions/``, numbered from 1 and never deleted.

    The log adds ``kind``, ``format``, ``version``, ``commit`` and ``created`` to each. `format_version` is
    the newest format that can be read, and the one written unless a document names its own.
    """

    def __init__(self, store: Store, *, kind: str, format_version: int):
        self.store = store
        self.kind = kind
        self.format_version = format_version
        self._is_checked = store.is_local
        self._sizes: dict[int, int] = {}  # as last listed
        #: The last version that this object created.
        self.own_version = 0

    @staticmethod
    def key(version: int) -> str:
        """Return the key of a version's manifest."""
        return f"versions/{version:010d}.json"

    def versions(self) -> list[int]:
        """List the committed versions, in order."""
        sizes = self._sizes = self._listed()
        return list(sizes)

    def _listed(self, stem: str = "") -> dict[int, int]:
        listed = self.store.list("versions", stem)
        return {int(match[1]): info.size for info in listed if (match := _KEY.fullmatch(info.key))}

    def latest(self) -> int:
        """Return the newest version, or 0 if nothing is committed.

        Numbers have no gaps, so if it is near the last that was seen, listing ten or twenty finds it.
        """
        if seen := max(self._sizes, default=0):
            for ten in (seen // 10, seen // 10 + 1):
                found = self._listed(f"{ten:09d}")
                if seen not in found and ten == seen // 10:  # another log has taken this one's place
                    break
                self._sizes = self._sizes | found
                if 10 * ten + 9 not in found:
                    return max(found, default=10 * ten - 1)
        return max(self.versions(), default=0)

    def in_rounds(self, versions: Sequence[int]) -> Iterator[Sequence[int]]:
        """Split versions into batches for `fetch`, bounded in requests and in bytes."""
        each = max(1, min(_ROUND_REQUESTS, _ROUND_BYTES // max([1, *self._sizes.values()])))
        return (versions[at : at + each] for at in range(0, len(versions), each))

    def fetch(self, versions: Sequence[int]) -> list[bytes | None]:
        """Prefetch listed versions concurrently for `read`. None means that `read` must fetch it."""
        wanted = [Ranges(self.key(version), [0], [self._sizes.get(version, 0)]) for version in versions]
        if not self.store.is_local and all(one.stops[0] for one in wanted):
            with suppress(CorruptError, NotFoundError):  # `read` then finds out which, and why
                return [*self.store.read_ranges(wanted)]
        return [None] * len(versions)

    def _document(self, version: int, url: str, data: bytes | None) -> dict[str, Any]:
        try:
            data = data or self.fetch([version])[0] or self.store.read(self.key(version))
            if not is_sealed(data):  # writers pass over a damaged manifest, so one bad reply must not decide
                data = self.store.read(self.key(version))
        except NotFoundError:
            raise NotFoundError(f"{self.store.uri} has no version {version}") from None
        try:
            return unseal(data, url)
        except CorruptError:
            # A newer format may have changed how the checksum is computed.
            found = None
            with suppress(ValueError, KeyError, TypeError, RecursionError):
                found = json.loads(data)["format"]
            self._refuse_newer(found, url)
            raise

    def read(self, version: int, fetched: bytes | None = None) -> dict[str, Any]:
        """Return a manifest, after checking its checksum, format, kind and number."""
        url = self.store.url(self.key(version))
        document = self._document(version, url, fetched)
        self._refuse_newer(document.get("format"), url)
        if type(document.get("format")) is not int or document["format"] < 1:
            raise damaged(url, "it does not say which format it is in")
        if document.get("kind") != self.kind:
            raise InputError(f"{self.store.uri} holds {document.get('kind')!r}, not {self.kind!r}")
        if document.get("version") != version:
            raise damaged(url, f"it says that it is version {document.get('version')}")
        return document

    def _refuse_newer(self, found: Any, url: str) -> None:
        if isinstance(found, int) and found > self.format_version:
            raise InputError(
                f"{url} is in format {found}, and this distindex reads up to format "
                f"{self.format_version}; upgrade distindex"
            ) from None

    def check_can_commit(self, scratch: str = "shards") -> None:
        """Fail if the store will refuse a commit, and warn if it ignores the condition.

        This leaves nothing behind, and needs no permission beyond a commit's own. Where the writer may
        delete in the folder `scratch`, a temporary object lies there for a moment.
        """
        if self.store.is_local:
            _probe_disk(self.store, "versions")
            return
        if self._is_checked:
            return
        for version in self.versions():
            data = self.store.read(self.key(version))
            if is_sealed(data):  # or else a bad reply could replace a good manifest
                _probe_existing(self.store, self.key(version), data)
                self._is_checked = True
                return
        self._is_checked = _probe_empty(self.store, scratch)

    def _header(self, version: int, document: dict[str, Any]) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "format": document.get("format", self.format_version),
            "version": version,
            "commit": uuid.uuid4().hex,
            "created": datetime.now(UTC).isoformat(timespec="microseconds"),
        }

    def overwrite(self, version: int, document: dict[str, Any]) -> None:
        """Replace the manifest of a version that has expired. Its number is never free, even for a moment."""
        self.store.write(self.key(version), seal(self._header(version, document) | document))

    def commit(self, version: int, document: dict[str, Any]) -> bool:
        """Try to commit `document` as `version`. False means that another writer did."""
        header = self._header(version, document)
        data = seal(header | {name: value for name, value in document.items() if name not in header})
        failure = StoreError("the store refused it, yet holds no such version")
        try:
            if self.store.create(self.key(version), data):
                self.own_version = version
                if version == 1 and not self._is_checked:
                    with suppress(StoreError):
                        _probe_existing(self.store, self.key(version), data)
                return True
        except StoreError as error:
            failure = error
        # The request may have landed even though its reply did not.
        try:
            return bool(self.read(version).get("commit") == header["commit"])
        except DistindexError as error:
            # After any other failure, a request may still be on its way to the server.
            is_final = self.store.is_local or isinstance(failure, RefusedError)
            if is_final and isinstance(error, NotFoundError):
                raise type(failure)(f"version {version} was not committed: {failure}") from None
            what = f"the commit of version {version} of {self.store.uri} may or may not have happened"
            raise UnknownOutcomeError(f"{what} ({failure}){_ADVICE}") from None


class Attempts:
    """The attempts of one writer to commit. After a few losses it *claims* the next version.

    Other writers wait until a claimed version is there, or the claim's time has passed. The longest claim
    holds, so the slowest writer goes first. A claim is only a hint, on which no safety rests: it ends with
    its version, and one that cannot be written or read is no error.
    """

    def __init__(self, versions: VersionLog, most: int):
        self._versions = versions
        self._most = most
        self._seconds = 0.0  # of this writer's claim

    def __iter__(self) -> Iterator[int]:
        quickest = inf
        for losses in range(self._most):
            began = time.monotonic()
            if losses >= _LOSSES_BEFORE_A_CLAIM:
                self._seconds = min(_CLAIMED_ATTEMPTS * quickest, _LONGEST_CLAIM)
                version = self._versions.latest() + 1
                if self._claimed_seconds(version) < self._seconds:
                    with suppress(StoreError):
                        self._versions.store.write(TURN, json.dumps([version, self._seconds]).encode())
            yield losses
            quickest = min(quickest, time.monotonic() - began)

    def _claimed_seconds(self, version: int) -> float:
        with suppress(DistindexError, ValueError, TypeError):
            claimed, seconds = json.loads(self._versions.store.read(TURN))
            if claimed == version:
                return min(_LONGEST_CLAIM, float(seconds))
        return 0

    def give_way(self, version: int) -> bool:
        """Wait if a slower writer has claimed `version`, and return whether it was committed meanwhile."""
        seconds = self._claimed_seconds(version)
        deadline = time.monotonic() + seconds
        while seconds > self._seconds and time.monotonic() < deadline:
            time.sleep(seconds / _LOOKS)
            if self._versions.store.info(self._versions.key(version)):
                return True
        return False


def _probe_existing(store: Store, key: str, data: bytes) -> None:
    """Create an object again with the same bytes, and warn if the store lets that succeed."""
    if store.create(key, data):
        log.warning(
            "%s ignores conditional writes (If-None-Match), so never let two writers run at once", store.uri
        )


def _probe_with_wrong_digest(store: Store, key: str) -> None:
    """Send a create whose MD5 is wrong. S3 checks the permission, and then stores nothing."""
    digest = base64.b64encode(hashlib.md5(b"", usedforsecurity=False).digest()).decode()
    with store.creating(key):
        try:
            create_on_s3(store.filesystem, store.path(key), _PROBE, ContentMD5=digest)
        except OSError as error:
            if error_code(error) not in ("BadDigest", "InvalidDigest"):
                raise


def _probe_empty(store: Store, folder: str) -> bool:
    """Create a temporary object twice in `folder`, and delete it. Return whether that could be tried.

    A role that may not delete cannot try, because it would leave the object behind.
    """
    key = f"{folder}/.{uuid.uuid4().hex}.tmp"
    try:
        store.delete([key])
    except DeniedError:
        if store.protocol == "s3":
            _probe_with_wrong_digest(store, key)
        return False
    try:
        store.create(key, _PROBE)
        _probe_existing(store, key, _PROBE)
    finally:
        with suppress(StoreError, NotFoundError):  # the first failure says more
            store.delete([key])
    return True


def _probe_disk(store: Store, folder: str) -> None:
    """Try a hard link in `folder`, or in the nearest one above it that exists, so that none is made."""
    nearest = store.path(folder)
    while not os.path.lexists(nearest):
        nearest = os.path.dirname(nearest)
    there = Store(nearest)
    key = f".{uuid.uuid4().hex}.tmp"
    try:
        there.create(key, _PROBE)
    except StoreError as error:
        raise type(error)(str(error).replace(there.url(key), store.uri)) from None
    finally:
        with suppress(StoreError):
            there.delete([key])
