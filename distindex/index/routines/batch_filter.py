"""The name under which a batch's folder knows its filter."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from distindex.index.format.manifest import Manifest
from distindex.index.format.reading import bundle_rows
from distindex.index.where.filter import Filter
from distindex.index.where.released import continues_released
from distindex.store.objects import Store


def filter_name(
    where: Any, checked: Filter | None, earlier: str | None, index: Store, manifest: Manifest
) -> str | None:
    """The filter's digest, or the `earlier` name if release 0.1 gave it that one and kept the same series."""
    if checked is None:
        return None
    if earlier in (None, checked.digest):
        return checked.digest
    schema = manifest.settings.layout.schema
    is_same = continues_released(str(earlier), where, checked, schema, _rows(index, manifest))
    return earlier if is_same else checked.digest


def _rows(index: Store, manifest: Manifest) -> Iterator[pa.Table]:
    return (bundle_rows(index, bundle) for bundle in manifest.bundles if bundle.shards)
