"""Ways to stop a writer at a chosen store operation, and to forge objects whose checksums match."""

import io
import itertools
import json
import re
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from distindex.index.format.catalog import Catalog
from distindex.index.format.format2 import read_bundle, write_bundle
from distindex.index.format.lists import BundleList
from distindex.store.checksums import hex_checksum, seal, unseal
from distindex.store.objects import Store


class Crash(BaseException):
    """No handler of ordinary errors can catch it."""


@contextmanager
def intercepted(uri, hook):
    """Call ``hook(moment, operation, key)`` around the operations on the store at `uri`, or on all if None.

    Each object's deletion is one. The hook must allow for several threads.
    """
    originals = {
        name: getattr(Store, name) for name in ("read", "read_ranges", "list", "write", "create", "delete")
    }

    def wrapped(name):
        def once(store, key, *rest):
            if name == "read_ranges":
                for one in key:
                    hook("before", "read", one.key)
                return originals[name](store, key)
            hook("before", name, key)
            result = originals[name](store, [key] if name == "delete" else key, *rest)
            hook("after", name, key)
            return result

        def operation(store, key="", *rest):
            if uri not in (None, store.uri):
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


@contextmanager
def rivalled(uri, rival, times=1):
    """Let `rival` commit just before each of the first `times` attempts of the writer in the block.

    Yield a dictionary that gains the bytes of each object that this writer puts in a folder, by key.
    """
    written, rivals = {}, [rival] * times
    busy = threading.Lock()

    def hook(moment, operation, key):
        if busy.locked():
            return
        if (moment, operation) == ("after", "write") and key.startswith("shards/"):
            written[key] = Path(uri, key).read_bytes()
        elif (moment, operation) == ("before", "create") and key.endswith(".json") and rivals:
            with busy:
                rivals.pop()()

    with intercepted(uri, hook):
        yield written


def most_copies(written):
    """How often the same bundle was written, at most, among the objects that `rivalled` saw."""
    contents = {}
    for key, data in sorted(written.items()):
        _, folder, name = key.split("/")
        if name in ("rows.arrow", "parts.arrow", "signal.npy", "codes-0.npy"):
            contents[folder] = (*contents.get(folder, ()), data)
    return max(Counter(content for content in contents.values() if len(content) > 1).values(), default=0)


def as_format_1(uri):
    """Rewrite the latest version as the first release would have stored it."""
    catalog = Catalog(Store(uri))
    manifest = catalog.latest()
    bundles = [replace(bundle, format=1, id_filter=b"") for bundle in manifest.bundles]
    catalog.store.delete([info.key for info in catalog.store.list("versions")])
    catalog.store.delete([pointer.key for pointer in manifest.pointers])
    catalog.commit(replace(manifest, version=1, generation=1, bundles=bundles, format=1, contents=None))


def _rewritten(uri, pointer, name, change):
    """Replace the object of a stored pointer by ``change(its bytes)``, and mend the pointer."""
    path = Path(uri, "shards", pointer[0], name)
    data = bytes(change(path.read_bytes()))
    path.write_bytes(data)
    pointer[1:3] = len(data), hex_checksum(data)


def _forge_format_2(uri, root, change):
    """`change` sees it in the shape of format 1. It has one list of bundles, which is written unchecked."""

    def forged_contents(data):
        contents = json.loads(data)
        [listed] = contents["bundles"]
        whole = root | contents | {"bundles": list(map(write_bundle, Catalog(Store(uri)).latest().bundles))}
        change(whole)
        root.update({name: whole[name] for name in root})
        bundles = list(map(read_bundle, whole["bundles"]))
        _rewritten(uri, listed, BundleList.OBJECT, lambda _: BundleList.encoded(bundles))
        listed[3] = len(bundles)
        return json.dumps({name: whole[name] for name in contents} | {"bundles": [listed]}).encode()

    _rewritten(uri, root["contents"], "contents.json", forged_contents)


def forge_manifest(uri, change):
    """Edit the latest manifest in place, and seal it again."""
    path = max(Path(uri, "versions").iterdir())
    root = unseal(path.read_bytes(), str(path))
    if root["format"] == 1:
        change(root)
    else:
        _forge_format_2(uri, root, change)
    path.write_bytes(seal(root))


def forge_object(uri, name, change):
    """Replace an object of the first bundle by ``change(its bytes)``, in the manifest too."""

    def swap(manifest):
        bundle = manifest["bundles"][0]
        path = Path(uri, "shards", bundle["name"], name)
        data = bytes(change(path.read_bytes()))
        path.unlink()
        path.write_bytes(data)
        bundle["objects"][name] = [len(data), hex_checksum(data)]

    forge_manifest(uri, swap)


def forge_head(uri, change, save=np.savez):
    """Let `change` edit the dictionary of the first head's arrays."""

    def rewrite(data):
        arrays = dict(np.load(io.BytesIO(data)))
        change(arrays)
        save(sink := io.BytesIO(), **arrays)
        return sink.getvalue()

    forge_object(uri, "head-0.npz", rewrite)
