"""Planning build tasks from a source's listing and footers."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

from distindex.index.manifest import Bundle, Settings
from distindex.store.checksums import hex_checksum
from distindex.tables import SourceFile

#: Under this share of `shard_size`, a partition is packed with others and a shard counts as undersized.
UNDERSIZED = 1 / 4
#: A refresh merges undersized shards only when there would be more than this many.
MOST_UNDERSIZED = 4


@dataclass(frozen=True)
class Input:
    """The smallest part of a source that a task can read on its own. Its digest changes with its files."""

    rows: tuple[tuple[SourceFile, int, int], ...]
    bucket: tuple[int, int]
    weight: float  # the series or windows expected

    @property
    def partition(self) -> str:
        return self.rows[0][0].partition

    @property
    def digest(self) -> str:
        described = [[file.to_json(), start, stop] for file, start, stop in self.rows]
        return hex_checksum(json.dumps([described, self.bucket]).encode())


def _parts(weight: float, settings: Settings) -> int:
    return max(1, -int(-weight // settings.shard_size))


def source_inputs(files: Iterable[SourceFile], settings: Settings) -> list[Input]:
    """Cut a source so that no input is above `shard_size`. A file's inputs depend on no other partition."""
    layout, files = settings.layout, [file for file in files if file.rows]
    per_series = settings.stride or settings.length
    inputs = []
    if layout.kind != "long":
        for file in files:
            # A file of signals may be unlike the one that row_points came from; its size is a second guide.
            points = max(file.rows * settings.row_points, file.size // 8 if layout.windowed else 0)
            count = min(file.rows, _parts(points / per_series, settings))
            for i in range(count):
                start, stop = file.rows * i // count, file.rows * (i + 1) // count
                inputs.append(
                    Input(((file, start, stop),), (0, 1), points * (stop - start) / file.rows / per_series)
                )
        return inputs
    together: dict[str, list[SourceFile]] = defaultdict(list)
    for file in files:
        together[file.partition if layout.id else file.path].append(file)
    for group in together.values():
        weight = sum(file.rows for file in group) / per_series
        # Every bucket reads all of the group, so there are never more than its size calls for.
        count = min(_parts(weight, settings), max(8, int(weight * per_series) >> 16)) if layout.id else 1
        rows = tuple((file, 0, file.rows) for file in group)
        inputs += [Input(rows, (i, count), weight / count) for i in range(count)]
    return inputs


def _weight(inputs: Iterable[Input]) -> float:
    return sum(one.weight for one in inputs)


def _fill(groups: Iterable[list[Input]], most: int) -> list[list[Input]]:
    tasks: list[list[Input]] = []
    room = 0.0
    for group in groups:
        if not tasks or _weight(group) > room + 1e-6:
            tasks.append([])
            room = most
        tasks[-1] += group
        room -= _weight(group)
    return tasks


def pack(inputs: list[Input], settings: Settings) -> list[list[Input]]:
    """Group inputs into tasks. A partition that is big enough shares a task with no other."""
    tasks = [[one] for one in inputs if one.bucket[1] > 1]
    others = sorted((one for one in inputs if one.bucket[1] == 1), key=lambda one: one.partition)
    small = []
    for _, members in groupby(others, key=lambda one: one.partition):
        partition = list(members)
        if _weight(partition) >= settings.shard_size * UNDERSIZED:
            tasks += _fill(([one] for one in partition), settings.shard_size)
        else:
            small.append(partition)
    return tasks + _fill(small, settings.shard_size)


def plan(
    inputs: list[Input], existing: list[Bundle], settings: Settings
) -> tuple[list[Bundle], list[list[Input]]]:
    """The existing bundles to keep, earlier ones first where they overlap, and the tasks for the rest.

    When undersized shards become too many, the smallest are merged with the new ones, and so is each next
    one that is no larger than the merge so far. Sizes then spread geometrically, and a series is rewritten
    only a few times on its way into a full shard.
    """
    left = {one.digest: one for one in inputs}
    kept: list[tuple[Bundle, list[Input]]] = []
    for bundle in existing:
        if all(digest in left for digest in bundle.inputs):
            kept.append((bundle, [left.pop(digest) for digest in bundle.inputs]))
    tasks = pack(list(left.values()), settings)

    def is_small(task: list[Input]) -> bool:
        return task[0].bucket[1] == 1 and _weight(task) < settings.shard_size * UNDERSIZED

    fresh = [task for task in tasks if is_small(task)]
    small = sorted((pair for pair in kept if is_small(pair[1])), key=lambda pair: _weight(pair[1]))
    if fresh and len(fresh) + len(small) > MOST_UNDERSIZED:
        merged, taken = fresh, set()
        for bundle, task in small:
            if len(small) - len(taken) >= MOST_UNDERSIZED or _weight(task) <= sum(map(_weight, merged)):
                merged, taken = [*merged, task], taken | {bundle.name}
        tasks = [task for task in tasks if not is_small(task)] + _fill(merged, settings.shard_size)
        kept = [pair for pair in kept if pair[0].name not in taken]
    return [bundle for bundle, _ in kept], tasks
