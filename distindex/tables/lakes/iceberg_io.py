"""PyIceberg's reads, made through our store, so that one set of storage options serves for both."""

from __future__ import annotations

import io
from typing import Any, NoReturn

from pyiceberg.io import FileIO, InputFile

from distindex.errors import InputError
from distindex.store.objects import Store
from distindex.tables.lakes.credentials import store_of

#: The property that carries fsspec's options through a catalog, which makes its own FileIO.
OPTIONS = "distindex.storage-options"


def plain(location: str) -> str:
    """Iceberg's locations are not percent-encoded, and Hadoop writes ``file:/path``."""
    if location.startswith("file:"):
        return "/" + location.removeprefix("file:").lstrip("/")
    return Store(location.replace("s3n://", "s3://", 1)).uri


class _Object(InputFile):
    def __init__(self, location: str, store: Store):
        super().__init__(location)
        self._store = store

    def __len__(self) -> int:
        return len(self._store.read())

    def exists(self) -> bool:
        return self._store.info() is not None

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self._store.read())


class StoreIO(FileIO):
    """Only for what is read whole: metadata, manifests and delete files."""

    def store(self, location: str) -> Store:
        return store_of(plain(location), self.properties.get(OPTIONS), self.properties)

    def new_input(self, location: str) -> InputFile:
        return _Object(location, self.store(location))

    def new_output(self, location: str) -> NoReturn:
        raise InputError(f"a source is only read, so {location} cannot be written")

    def delete(self, location: Any) -> NoReturn:
        raise InputError(f"a source is only read, so {location} cannot be deleted")
