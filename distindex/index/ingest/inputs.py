"""Cutting a source into inputs by its listing alone."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from distindex.index.format.entries import Settings
from distindex.locks import cached_property
from distindex.store.checksums import hex_checksum
from distindex.tables import SourceFile


@dataclass(frozen=True)
class Input:
    """The smallest part of a source that a task can read on its own. Its digest changes with its files."""

    rows: tuple[tuple[SourceFile, int, int], ...]
    bucket: tuple[int, int]
    weight: float  # the series or windows expected
    by_range: bool = False  # the bucket is a range of ids, and not those with one hash

    @property
    def partition(self) -> str:
        return self.rows[0][0].partition

    @property
    def order(self) -> tuple[str, str]:
        return self.partition, self.rows[0][0].path

    @property
    def stands_alone(self) -> bool:
        return self.bucket[1] > 1

    @cached_property
    def digest(self) -> str:
        described = [[file.to_json(), start, stop] for file, start, stop in self.rows]
        recipe = [described, self.bucket, "range"] if self.by_range else [described, self.bucket]
        return hex_checksum(json.dumps(recipe).encode())


def _parts(weight: float, settings: Settings) -> int:
    return max(1, -int(-weight // settings.shard_size))


def source_inputs(files: Iterable[SourceFile], settings: Settings) -> list[Input]:
    """Cut a source so that no input is above `shard_size`. A file's inputs depend on no other partition."""
    layout = settings.layout
    files = [file for file in files if file.rows]
    per_series = settings.stride or settings.length
    inputs = []
    if not layout.runs_down:
        for file in files:
            # A file of signals may be unlike the one that row_points came from; its size is a second guide.
            by_size = file.size // (8 * layout.point_values) if layout.windowed else 0
            points = max(file.rows * settings.row_points, by_size)
            count = min(file.rows, _parts(points / per_series, settings))
            for i in range(count):
                start = file.rows * i // count
                stop = file.rows * (i + 1) // count
                inputs.append(
                    Input(((file, start, stop),), (0, 1), points * (stop - start) / file.rows / per_series)
                )
        return inputs
    together: dict[str, list[SourceFile]] = defaultdict(list)
    for file in files:
        together[file.partition if layout.has_ids else file.path].append(file)
    for group in together.values():
        weight = sum(file.rows for file in group) * layout.row_readings / per_series
        # Stored digests rest on this count.
        count = min(_parts(weight, settings), max(8, int(weight * per_series) >> 16)) if layout.has_ids else 1
        rows = tuple((file, 0, file.rows) for file in group)
        inputs += [Input(rows, (i, count), weight / count) for i in range(count)]
    return inputs
