"""The folder of an index that was built with no URI."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from distindex.engine import Call, Engine, get_engine
from distindex.errors import InputError, StoreError
from distindex.index.format.catalog import Catalog
from distindex.store.objects import Store

#: More than any cluster has, so that a crew has a worker on every node.
_EVERY_NODE = 1 << 20


def _remove(folder: str, maker: int) -> None:
    if os.getpid() == maker:  # a forked child inherits the finalizer, but not the folder
        shutil.rmtree(folder, ignore_errors=True)


def temporary_catalog(storage_options: Mapping[str, Any] | None) -> tuple[Catalog, Callable[[], object]]:
    """A catalog in a new folder, and a function that removes the folder.

    It also goes when the process ends, or with the catalog, which the index and its results all hold.
    """
    try:
        folder = tempfile.mkdtemp(prefix="distindex-index-")
    except OSError as error:
        raise StoreError(f"cannot make a temporary index ({error}); give a uri, or set TMPDIR") from None
    catalog = Catalog(Store(folder, storage_options))
    return catalog, weakref.finalize(catalog, _remove, folder, os.getpid())


class _Lookout:
    def __init__(self, cores: int):
        pass

    def sees(self, folder: str) -> bool:
        return os.path.isdir(folder)


def engine_that_sees(folder: str, name: str) -> Engine:
    """Threads, unless Ray is asked for by name: a cluster may gain a node that lacks this machine's disk."""
    engine = get_engine("local" if name == "auto" else name)
    if engine.name == "local":
        return engine
    with closing(engine.pool(_Lookout)) as pool:
        crew = pool.crew(_EVERY_NODE)
        answers = crew.run([Call(worker, "sees", (folder,)) for worker in range(len(crew.nodes))])
    if not all(answers):
        raise InputError(
            "an index with no uri is kept in a temporary folder of this machine, which Ray's nodes cannot "
            "all see; give a uri that they share, such as s3://bucket/name, or use the local engine"
        )
    return engine
