"""Finding out, before any work is done, whether a store can create an object only if it is absent."""

import base64
import hashlib
import logging
import os
import uuid
from contextlib import suppress

from distindex.errors import NotFoundError, StoreError
from distindex.store import s3
from distindex.store.failures import DeniedError, error_code
from distindex.store.objects import Store

log = logging.getLogger(__name__)

_PROBE = b"a test of exclusive creation; it can be deleted\n"


def check_existing(store: Store, key: str, data: bytes) -> None:
    """Create an object again, with the bytes that it has. That must lose, and changes nothing if it wins."""
    if store.create(key, data):
        log.warning(
            "%s ignores conditional writes (If-None-Match), so never let two writers run at once", store.uri
        )


def _may_delete(store: Store, key: str) -> bool:
    try:
        store.delete([key])
    except DeniedError:
        return False
    return True


def _send_spoiled_create(store: Store, key: str) -> None:
    """S3 judges the permission and the condition, and then stores nothing, because the digest is wrong."""
    digest = base64.b64encode(hashlib.md5(b"", usedforsecurity=False).digest()).decode()
    with store.creating(key):
        try:
            s3.create(store.filesystem, store.path(key), _PROBE, ContentMD5=digest)
        except OSError as error:
            if error_code(error) not in ("BadDigest", "InvalidDigest"):
                raise


def check_empty(store: Store, folder: str) -> bool:
    """Try a draft in `folder`, and leave nothing. False if it is still open whether the condition is kept.

    That is so for a role that may not delete: it cannot make an object to collide with.
    """
    key = f"{folder}/.{uuid.uuid4().hex}.tmp"
    if not _may_delete(store, key):
        if store.protocol == "s3":
            _send_spoiled_create(store, key)
        return False
    try:
        store.create(key, _PROBE)
        check_existing(store, key, _PROBE)
    finally:
        with suppress(StoreError, NotFoundError):  # the first failure says more
            store.delete([key])
    return True


def check_disk(store: Store, folder: str) -> None:
    """Link a draft in `folder`, or in the nearest one above it that exists, so that none is made."""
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
