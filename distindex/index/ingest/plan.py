"""Planning build tasks from a source's listing and footers."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from math import factorial

from distindex.index.format.manifest import Bundle, Settings
from distindex.store.checksums import hex_checksum
from distindex.tables import SourceFile

#: Under this share of `shard_size`, a partition is packed with others.
SMALL_PARTITION = 1 / 4
#: Under this share, a shard that a fresh build would not have made is undersized.
UNDERSIZED = 1 / 2
#: A refresh merges undersized shards only when there would be more than this many. An index that has no
#: other shard keeps one fewer: each extra one slows its queries most, and it is cheap to rewrite.
MOST_UNDERSIZED = 3


@dataclass(frozen=True)
class Input:
    """The smallest part of a source that a task can read on its own. Its digest changes with its files."""

    rows: tuple[tuple[SourceFile, int, int], ...]
    bucket: tuple[int, int]
    weight: float  # the series or windows expected

    @property
    def partition(self) -> str:
        return self.rows[0][0].partition

    @cached_property
    def digest(self) -> str:
        described = [[file.to_json(), start, stop] for file, start, stop in self.rows]
        return hex_checksum(json.dumps([described, self.bucket]).encode())


Task = list[Input]


def _parts(weight: float, settings: Settings) -> int:
    return max(1, -int(-weight // settings.shard_size))


def source_inputs(files: Iterable[SourceFile], settings: Settings) -> list[Input]:
    """Cut a source so that no input is above `shard_size`. A file's inputs depend on no other partition."""
    layout, files = settings.layout, [file for file in files if file.rows]
    per_series = settings.stride or settings.length
    inputs = []
    if not layout.runs_down:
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
        together[file.partition if layout.has_ids else file.path].append(file)
    for group in together.values():
        weight = sum(file.rows for file in group) * layout.row_readings / per_series
        # Every bucket reads all of the group, so there are never more than its size calls for.
        count = min(_parts(weight, settings), max(8, int(weight * per_series) >> 16)) if layout.has_ids else 1
        rows = tuple((file, 0, file.rows) for file in group)
        inputs += [Input(rows, (i, count), weight / count) for i in range(count)]
    return inputs


def _weight(inputs: Iterable[Input]) -> float:
    return sum(one.weight for one in inputs)


def _fill(groups: Iterable[Task], most: int) -> list[Task]:
    tasks: list[Task] = []
    room = 0.0
    for group in groups:
        if not tasks or _weight(group) > room + 1e-6:
            tasks.append([])
            room = most
        tasks[-1] += group
        room -= _weight(group)
    return tasks


def _pack(inputs: list[Input], settings: Settings) -> tuple[list[Task], list[Task]]:
    """Group inputs into tasks: for partitions big enough to keep apart, and for the small ones, mixed."""
    apart = [[one] for one in inputs if one.bucket[1] > 1]
    others = sorted((one for one in inputs if one.bucket[1] == 1), key=lambda one: one.partition)
    small = []
    for _, members in groupby(others, key=lambda one: one.partition):
        partition = list(members)
        if _weight(partition) >= settings.shard_size * SMALL_PARTITION:
            apart += _fill(([one] for one in partition), settings.shard_size)
        else:
            small.append(partition)
    return apart, _fill(small, settings.shard_size)


def _merged_count(added: float, weights: list[float], most: int) -> int:
    """How many of the undersized shards with these rising weights to rebuild together with what is `added`.

    The sizes follow a binomial counter. In t rounds of equal additions, the j-th smallest shard would
    grow to about t^j / j! of them; it joins the merge once the merge is as old by that measure as it is.
    """

    def age(weight: float, level: int) -> float:
        return float((factorial(level) * weight / added) ** (1 / level))

    if len(weights) < most:
        return 0
    taken = len(weights) - most + 1
    while taken < len(weights):
        level, merged = most + 1 - (len(weights) - taken), added + sum(weights[:taken])
        if age(merged, level - 1) < age(weights[taken], level):
            break
        taken += 1
    return taken


def plan(inputs: list[Input], existing: list[Bundle], settings: Settings) -> tuple[list[Bundle], list[Task]]:
    """The existing bundles to keep, earlier ones first where they overlap, and the tasks for the rest."""
    left = {one.digest: one for one in inputs}
    kept: list[tuple[Bundle, Task]] = []
    for bundle in existing:
        if all(digest in left for digest in bundle.inputs):
            kept.append((bundle, [left.pop(digest) for digest in bundle.inputs]))
    apart, mixed = _pack(list(left.values()), settings)
    tasks = apart + mixed
    settled = {frozenset(one.digest for one in task) for task in _pack(inputs, settings)[0]}

    def is_undersized(task: Task) -> bool:
        small = _weight(task) < settings.shard_size * UNDERSIZED
        return small and frozenset(one.digest for one in task) not in settled

    new = [task for task in tasks if is_undersized(task)]
    old = sorted((pair for pair in kept if is_undersized(pair[1])), key=lambda pair: _weight(pair[1]))
    all_are_undersized = len(new) + len(old) == len(tasks) + len(kept)
    most = MOST_UNDERSIZED - 1 if all_are_undersized else MOST_UNDERSIZED
    if new and len(new) + len(old) > most:
        added, weights = sum(map(_weight, new)), [_weight(task) for _, task in old]
        taken = old[: _merged_count(added, weights, most)]
        mingled = chain(*new, *(task for _, task in taken))
        in_order = sorted(mingled, key=lambda one: (one.partition, one.rows[0][0].path))
        merged = _fill(([one] for one in in_order), settings.shard_size)
        tasks = [task for task in tasks if not is_undersized(task)] + merged
        gone = {bundle.name for bundle, _ in taken}
        kept = [pair for pair in kept if pair[0].name not in gone]
    return [bundle for bundle, _ in kept], tasks
