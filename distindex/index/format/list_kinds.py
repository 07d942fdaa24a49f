"""The lists of a version's bundles, of its source's files and of its deletions."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format import format2
from distindex.index.format.damage import decoding, expect
from distindex.index.format.entries import Bundle, Deletion, Stored
from distindex.index.format.entry_checks import check_bundle, check_deletion
from distindex.index.format.lists import StoredList
from distindex.locks import cached_property
from distindex.tables import SourceFile
from distindex.tables.buffers import list_parts, numbers

#: A name on a disk need not be UTF-8.
_ANY = "surrogateescape"


class FileList(StoredList[SourceFile]):
    OBJECT = "files.arrow"
    SCHEMA = pa.schema(
        {
            "path": pa.binary(),
            "size": pa.int64(),
            "tag": pa.string(),
            "partition": pa.binary(),
            "rows": pa.int64(),
        }
    )

    @staticmethod
    def key(item: SourceFile) -> str:
        return item.path

    @staticmethod
    def row(item: SourceFile) -> tuple[Any, ...]:
        return (
            item.path.encode(errors=_ANY),
            item.size,
            item.tag,
            item.partition.encode(errors=_ANY),
            item.rows,
        )

    def item(self, row: tuple[Any, ...]) -> SourceFile:
        path, size, tag, partition, rows = row
        return SourceFile(path.decode(errors=_ANY), size, tag, partition.decode(errors=_ANY), rows)


class DeletionList(StoredList[Deletion]):
    OBJECT = "deletions.arrow"
    SCHEMA = pa.schema(
        {
            "name": pa.string(),
            "size": pa.int64(),
            "checksum": pa.string(),
            "bundle": pa.string(),
            "series": pa.int64(),
            "counts": pa.list_(pa.int64()),
            "labels": pa.list_(pa.string()),
            "groups": pa.list_(pa.list_(pa.string())),
        }
    )

    @staticmethod
    def key(item: Deletion) -> str:
        return item.name

    @staticmethod
    def row(item: Deletion) -> tuple[Any, ...]:
        return item.name, *item.stored, item.bundle, item.series, item.counts, item.labels, item.groups

    def item(self, row: tuple[Any, ...]) -> Deletion:
        name, size, checksum, *rest = row
        deletion = Deletion(name, Stored(size, checksum), *rest)
        check_deletion(deletion)
        return deletion


class Sizes(NamedTuple):
    """Of the bundles of a list: their names and how many shards each has, and then of those shards."""

    names: list[str]
    shards: np.ndarray
    counts: np.ndarray
    points: np.ndarray
    leaves: np.ndarray


def _json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _copies(bundle: Bundle) -> tuple[Any, ...]:
    """What is needed of every shard at once is copied from its entry into columns."""
    shards = bundle.shards
    return (
        bundle.name,
        [shard.count for shard in shards],
        [shard.span[1] - shard.span[0] if shard.span else 0 for shard in shards],
        [shard.leaves for shard in shards],
        [[bundle.statistics, shard.starts] for shard in shards],
    )


class BundleList(StoredList[Bundle]):
    OBJECT = "bundles.arrow"
    SCHEMA = pa.schema(
        {
            "name": pa.string(),
            "counts": pa.list_(pa.int64()),
            "points": pa.list_(pa.int64()),
            "leaves": pa.list_(pa.int64()),
            "ranges": pa.string(),
            "tops": pa.list_(pa.binary()),
            "ids": pa.binary(),
            "entry": pa.string(),
        }
    )

    @staticmethod
    def key(item: Bundle) -> str:
        return item.name

    @staticmethod
    def row(item: Bundle) -> tuple[Any, ...]:
        *copies, ranges = _copies(item)
        bare = replace(item, shards=[replace(shard, top=b"") for shard in item.shards], id_filter=b"")
        tops = [shard.top for shard in item.shards]
        return (*copies, _json(ranges), tops, item.id_filter, _json(format2.write_bundle(bare)))

    def item(self, row: tuple[Any, ...]) -> Bundle:
        *copies, ranges, tops, id_filter, entry = row
        bare = format2.read_bundle(json.loads(entry))
        shards = [replace(shard, top=top) for shard, top in zip(bare.shards, tops, strict=True)]
        bundle = replace(bare, shards=shards, id_filter=id_filter)
        check_bundle(bundle, self.settings)
        expect(_copies(bundle) == (*copies, json.loads(ranges)), "a bundle's row contradicts its entry")
        return bundle

    @cached_property
    def sizes(self) -> Sizes:
        table = self.columns("name", "counts", "points", "leaves")
        with decoding(self.url):
            parts = [list_parts(column.combine_chunks()) for column in table.columns[1:]]
            offsets = parts[0][1]
            sound = all(np.array_equal(own, offsets) and not items.null_count for items, own in parts)
            expect(sound, "its shards' sizes are malformed")
            sizes = [numbers(items) for items, _ in parts]
            expect(all((some >= 0).all() for some in sizes), "a shard's size is negative")
        return Sizes(table["name"].to_pylist(), np.diff(offsets), *sizes)

    def tops(self) -> list[bytes]:
        """Of each shard."""
        tops: list[bytes] = list_parts(self.columns("tops")[0].combine_chunks())[0].to_pylist()
        with decoding(self.url):
            expect(len(tops) == len(self.sizes.counts), "a shard has no summary")
        return tops

    def ranges(self) -> list[list[dict[str, list[Any]]]]:
        """For each shard, its bundle's `statistics` and its own `starts`."""
        with decoding(self.url):
            texts = self.columns("ranges")[0].to_pylist()
            found = [pair for pairs in json.loads(f"[{','.join(texts)}]") for pair in pairs]
            expect(len(found) == len(self.sizes.counts), "a shard has no ranges")
            expect(all(list(map(type, pair)) == [dict, dict] for pair in found), "its ranges are malformed")
        return found


class Unlisted:
    """Bundles that are in no list, as in format 1, with what a `BundleList` gives of all its shards."""

    url = "a bundle"

    def __init__(self, bundles: Sequence[Bundle]):
        self._bundles = bundles
        self._copies = list(map(_copies, bundles))
        sizes = (np.array([n for row in self._copies for n in row[at]], np.int64) for at in (1, 2, 3))
        shards = np.array([len(bundle.shards) for bundle in bundles], np.int64)
        self.sizes = Sizes([bundle.name for bundle in bundles], shards, *sizes)

    def tops(self) -> list[bytes]:
        return [shard.top for bundle in self._bundles for shard in bundle.shards]

    def ranges(self) -> list[list[dict[str, list[Any]]]]:
        return [pair for row in self._copies for pair in row[-1]]
