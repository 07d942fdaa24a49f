"""A source of daily partitions in any layout, with a plain record of what it holds."""

import io
from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distindex
from distindex.store.objects import Store
from tests import naive

LENGTH = 16
LAYOUTS = ("list", "wide", "long", "windows", "long windows")
#: The objects in which a small version keeps its contents, its bundles and its files.
LISTS = 3
NOW = {"retain": timedelta(0), "grace": timedelta(0), "dry_run": False}


def _table(layout, ids, series, rng):
    if layout in ("list", "windows"):
        return pa.table({"id": ids, "values": series})
    if layout == "wide":
        return pa.table({"id": ids} | {f"t{i}": column for i, column in enumerate(np.transpose(series))})
    lengths = [len(one) for one in series]
    times = np.concatenate([np.arange(length) for length in lengths])
    table = pa.table({"id": np.repeat(ids, lengths), "time": times, "value": np.concatenate(series)})
    return table.take(rng.permutation(len(table)))


class Lake:
    """`series` maps each id now in the source to its values. Every write makes new ids."""

    def __init__(self, root, layout="list", days=3, rows=10):
        self.store, self.uri = Store(f"{root}/lake"), f"{root}/index"
        self.layout, self.days = layout, {}
        self._rows, self._rng, self._next = rows, np.random.default_rng(0), 0
        for day in range(days):
            self.write(day)

    @property
    def series(self):
        return {name: values for day in self.days.values() for name, values in day.items()}

    def fresh(self, rows=None):
        """A table of new series, and those by id."""
        ids = range(self._next, self._next + (rows or self._rows))
        lengths = LENGTH + self._rng.integers(8 if "windows" in self.layout else 1, size=len(ids))
        series = [self._rng.standard_normal(length).cumsum() for length in lengths]
        table = _table(self.layout, list(ids), series, self._rng)
        self._next = ids.stop
        return table, dict(zip(ids, series, strict=True))

    def write(self, day, rows=None):
        table, series = self.fresh(rows)
        # A long table's series are spread over two files.
        parts = [table[: len(table) // 2], table[len(table) // 2 :]] if "long" in self.layout else [table]
        for number, part in enumerate(parts):
            pq.write_table(part, sink := io.BytesIO())
            self.store.write(f"day={day}/{number}.parquet", sink.getvalue())
        self.days[day] = series

    def loose(self, rows=None):
        """Like `fresh`, with the partition column, to be appended."""
        table, series = self.fresh(rows)
        return table.append_column("day", pa.array([99] * len(table))), series

    def remove(self, day):
        self.store.delete([info.key for info in self.store.list(f"day={day}")])
        del self.days[day]

    def build(self, **options):
        """By default each day is a shard."""
        given = {"engine": "local", "leaf_size": 4, "shard_size": 2 * self._rows}
        if "long" in self.layout:
            given |= {"values": "value", "time": "time"}
        if "windows" in self.layout:
            given |= {"window": LENGTH, "shard_size": 50 * self._rows}
        return distindex.build(self.store.uri, self.uri, **given | options)

    def open(self, **options):
        return distindex.open(self.uri, **{"engine": "local"} | options)

    def objects(self, folder=""):
        return [info.key for info in Store(self.uri).list(folder)]

    def path(self, pattern):
        """The first of a local index's objects that matches."""
        return min(Path(self.uri).glob(pattern))


def assert_holds(index, series, k=None):
    """The index has exactly these series, or their windows: each once, at its true distance from a query."""
    query, ids = naive.walks(1, LENGTH, seed=9)[0], sorted(series)
    true = naive.window_matches([series[name] for name in ids], query)
    assert len(index) == len(true)
    found = index.knn(query, k=k or len(true) + 1, exclusion=0).to_arrow().to_pydict()
    assert found["id"] == [ids[number] for _, number, _ in true[:k]]
    assert found.get("start", [0] * len(true[:k])) == [start for *_, start in true[:k]]
    np.testing.assert_allclose(found["distance"], [distance for distance, *_ in true[:k]], rtol=1e-12)


def assert_tidy(lake):
    """Nothing is left under shards/ but the latest version's shards, and the retained versions' lists."""
    index = lake.open()
    index.verify()
    bundles = index._manifest.bundles
    retained = [lake.open(version=one.version)._manifest for one in index.history() if not one.expired]
    folders = [*bundles, *(pointer for manifest in retained for pointer in manifest.pointers)]
    needed = {f"shards/{one.name}/{name}" for one in folders for name in one.objects}
    assert set(lake.objects("shards")) == needed | {bundle.key("receipt.json") for bundle in bundles}
