"""An Iceberg table's current metadata file: its catalog names it, or else its folder must prove which."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

from pyiceberg.catalog import load_catalog
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable
from pyiceberg.utils.config import Config

from distindex.errors import DistindexError, NotFoundError
from distindex.store.objects import Store
from distindex.tables.lakes.iceberg import iceberg_snapshot
from distindex.tables.lakes.iceberg_io import OPTIONS, StoreIO, plain
from distindex.tables.lakes.snapshot import Snapshot, UnknownSnapshotError, asking

_NUMBERED = re.compile(r"v?([0-9]+)(-.*|\.gz)?\.metadata\.json")
#: The only properties of a catalog that are recorded.
_ADDRESS = ("type", "uri", "warehouse")
_SQLITE = "sqlite:///"
_REMEDY = "pass the PyIceberg table, or its current metadata file"

Options = Mapping[str, Any] | None


def _io(options: Options, own: Mapping[str, Any]) -> StoreIO:
    return StoreIO({**own, OPTIONS: dict(options or {})})


def _address(properties: Mapping[str, Any]) -> dict[str, str]:
    """What reaches a catalog again, unless that might hold a secret."""
    found = {name: str(properties[name]) for name in _ADDRESS if name in properties}
    uri = found.get("uri", "")
    if not uri or ":memory:" in uri or re.search("[@?;]", "".join(found.values())):
        return {}
    if uri.startswith(_SQLITE):
        found["uri"] = _SQLITE + os.path.abspath(uri.removeprefix(_SQLITE))
    return found


def from_table(table: Any, options: Options) -> Snapshot:
    """The snapshot that a PyIceberg table has loaded."""
    catalog = None
    if not isinstance(table, StaticTable):
        catalog = {"name": table.catalog.name, "table": list(table.name())}
        catalog |= _address(table.catalog.properties)
    return iceberg_snapshot(
        table.metadata, table.metadata_location, _io(options, table.io.properties), catalog
    )


def from_file(file: str, options: Options, catalog: dict[str, Any] | None = None) -> Snapshot:
    io = _io(options, {})
    with asking(f"the Iceberg metadata file {file}", options or {}):
        metadata = FromInputFile.table_metadata(io.new_input(file))
    return iceberg_snapshot(metadata, file, io, catalog)


def _number(name: str) -> int:
    return int(match[1]) if (match := _NUMBERED.fullmatch(name)) else -1


def from_folder(folder: Store, known: str | None = None) -> Snapshot:
    """The latest snapshot in a folder of metadata, in which the file `known` was once the current one.

    Without a catalog, the newest file may be a failed commit's, so something must vouch for it.
    """
    keys = [info.key for info in folder.list()]
    names = sorted((key for key in keys if key.endswith(".metadata.json")), key=_number)
    if not names:
        raise NotFoundError(f"there is no Iceberg metadata file in {folder.uri}")
    newest = [name for name in names if _number(name) == _number(names[-1])]
    vouched = {known}
    if "version-hint.text" in keys:
        hint = folder.read("version-hint.text").decode(errors="replace").strip()
        vouched |= {hint, f"{hint}.metadata.json"}
        if hint.isdigit():  # such a table commits by creating the next vN, and the hint may lag
            vouched |= {name for name in newest if name.startswith("v") and _number(name) >= int(hint)}
    if len(newest) > 1 or newest[0] not in vouched:
        raise UnknownSnapshotError(
            f"only its catalog knows the current snapshot of the Iceberg table in {folder.uri}; "
            f"{_REMEDY} (the newest is {newest[-1]})"
        )
    return from_file(folder.url(newest[0]), folder.options)


def _loaded(catalog: Mapping[str, Any], options: Options) -> Any:
    """A catalog that is configured under its name is reached that way alone."""
    configured = Config().get_catalog_config(catalog["name"])
    properties: dict[str, Any] = dict(
        configured or {name: catalog[name] for name in _ADDRESS if name in catalog}
    )
    if not properties:
        raise UnknownSnapshotError("it is not configured")
    uri = str(properties.get("uri"))
    if not configured and uri.startswith(_SQLITE) and not os.path.exists(uri.removeprefix(_SQLITE)):
        raise UnknownSnapshotError(f"{uri} is not there")
    reading = {"py-io-impl": f"{StoreIO.__module__}.{StoreIO.__name__}", OPTIONS: dict(options or {})}
    with asking("it", {"catalog": properties, **(options or {})}):
        opened = load_catalog(catalog["name"], **properties | reading | {"init_catalog_tables": "false"})
        with opened:
            return opened.load_table(tuple(catalog["table"]))


def latest_iceberg(location: str, record: Mapping[str, Any], options: Options) -> Snapshot:
    """The latest snapshot of the table that `record` was made of."""
    if (catalog := record.get("catalog")) is None:
        folder, _, name = record["metadata"].rpartition("/")
        return from_folder(Store(folder, options), name)
    try:
        table = _loaded(catalog, options)
        if str(table.metadata.table_uuid) != record["table_uuid"] and plain(table.location()) != location:
            raise UnknownSnapshotError("that name is now another table's")
    except DistindexError as error:
        raise UnknownSnapshotError(
            f"the catalog {catalog['name']!r} cannot say what {'.'.join(catalog['table'])} holds ({error}); "
            f"configure it under that name in .pyiceberg.yaml, or {_REMEDY}"
        ) from None
    return iceberg_snapshot(
        table.metadata, table.metadata_location, _io(options, table.io.properties), catalog
    )
