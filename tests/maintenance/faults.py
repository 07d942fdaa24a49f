"""Ways to stop a writer at a chosen store operation, and to forge objects whose checksums match."""

import io
import itertools
import re
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from distindex.store.checksums import hex_checksum, seal, unseal
from distindex.store.objects import Store


class Crash(BaseException):
    """No handler of ordinary errors can catch it."""


@contextmanager
def intercepted(uri, hook):
    """Call ``hook(moment, operation, key)`` around the operations on the store at `uri`.

    Each object's deletion is one. The hook must allow for several threads.
    """
    originals = {name: getattr(Store, name) for name in ("read", "list", "write", "create", "delete")}

    def wrapped(name):
        def once(store, key, *rest):
            hook("before", name, key)
            result = originals[name](store, [key] if name == "delete" else key, *rest)
            hook("after", name, key)
            return result

        def operation(store, key="", *rest):
            if store.uri != uri:
                return originals[name](store, key, *rest)
            return [once(store, one) for one in key] if name == "delete" else once(store, key, *rest)

        return operation

    with ExitStack() as patches:
        for name in originals:
            patches.enter_context(patch.object(Store, name, wrapped(name)))
        yield


def crashes(uri, point, work):
    """Whether `work` reached its `point`-th store operation, from which on the store failed it.

    Each change is two points: before it, and after it but before the reply.
    """
    points = itertools.count()

    def hook(moment, operation, _):
        if (moment == "before" or operation not in ("read", "list")) and next(points) >= point:
            raise Crash

    with intercepted(uri, hook):
        try:
            work()
        except Crash:
            return True
    return False


@contextmanager
def stalled(uri, at, meanwhile):
    """Hold up the first operation whose "moment operation key" matches `at`, while `meanwhile` runs."""
    first = threading.Lock()

    def hook(*event):
        if re.search(at, " ".join(event)) and first.acquire(blocking=False):
            meanwhile()

    with intercepted(uri, hook):
        yield
    assert first.locked(), f"nothing matched {at}"


def forge_manifest(uri, change):
    """Edit the latest manifest in place, and seal it again."""
    path = max(Path(uri, "versions").iterdir())
    manifest = unseal(path.read_bytes(), str(path))
    change(manifest)
    path.write_bytes(seal(manifest))


def forge_object(uri, name, change):
    """Replace an object of the first bundle by ``change(its bytes)``, in the manifest too."""

    def replace(manifest):
        bundle = manifest["bundles"][0]
        path = Path(uri, "shards", bundle["name"], name)
        data = bytes(change(path.read_bytes()))
        path.unlink()
        path.write_bytes(data)
        bundle["objects"][name] = [len(data), hex_checksum(data)]

    forge_manifest(uri, replace)


def forge_head(uri, change, save=np.savez):
    """Let `change` edit the dictionary of the first head's arrays."""

    def rewrite(data):
        arrays = dict(np.load(io.BytesIO(data)))
        change(arrays)
        save(sink := io.BytesIO(), **arrays)
        return sink.getvalue()

    forge_object(uri, "head-0.npz", rewrite)
