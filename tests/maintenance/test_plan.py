"""The planner alone, on listings of files that do not exist."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from distindex.index.ingest.partitions import source_inputs
from distindex.index.ingest.planning import MOST_UNDERSIZED, UNDERSIZED, plan
from distindex.tables import SourceFile

SHARD = 1000
SETTINGS = SimpleNamespace(
    layout=SimpleNamespace(runs_down=False, windowed=False),
    stride=None,
    length=8,
    row_points=8,
    shard_size=SHARD,
)


class Planned:
    def __init__(self):
        self.files, self.bundles, self._clock = {}, [], 0

    def put(self, partition, name, rows):
        self._clock += 1
        path = f"{partition}/{name}"
        self.files[path] = SourceFile(path, rows, str(self._clock), partition, rows)

    def refresh(self):
        """Follow the plan, and give the number of rows that it reads."""
        kept, tasks = plan(source_inputs(self.files.values(), SETTINGS), self.bundles, SETTINGS)
        new = []
        for task in tasks:
            self._clock += 1
            rows = [row for one in task for row in one.rows]
            size = sum(stop - start for _, start, stop in rows)
            new.append(
                SimpleNamespace(name=self._clock, inputs=[one.digest for one in task], rows=rows, size=size)
            )
        self.bundles = kept + new
        return sum(bundle.size for bundle in new)


@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(0, 2500) | st.integers(0, 99)))
    )
)
def test_every_row_is_in_exactly_one_shard_of_bounded_size(nights):
    index = Planned()
    for changes in nights:
        for change in changes:
            index.put(str(change[0]), *change[1:])
        index.refresh()
        covered = dict.fromkeys(index.files.values(), 0)
        for file, start, stop in sorted((r for b in index.bundles for r in b.rows), key=lambda row: row[1]):
            assert covered[file] == start
            covered[file] = stop
        assert all(file.rows == rows for file, rows in covered.items())
        assert all(0 < bundle.size <= SHARD for bundle in index.bundles)
        assert index.refresh() == 0


@pytest.mark.parametrize("partitioned", [True, False])
@pytest.mark.parametrize("day", [[1], [7], [100], [300], [2500], [100] * 11, [450] * 3, [10] * 5])
def test_one_day_added_to_a_hundred_reads_only_that_day(day, partitioned):
    index = Planned()
    for number in range(101):
        for name, rows in enumerate(day):
            index.put(f"day={number:03d}" * partitioned, f"{number:03d}-{name}", rows)
        if number == 99:
            index.refresh()
    assert index.refresh() == sum(day)


@pytest.mark.parametrize("partitioned", [True, False])
@pytest.mark.parametrize("rows", [1, 5, 30, 300])
def test_a_year_of_nights_keeps_few_shards_and_rewrites_little(rows, partitioned):
    index, fresh, read = Planned(), Planned(), 0
    for number in range(365):
        index.put(f"day={number:03d}" * partitioned, f"{number:03d}", rows)
        read += index.refresh()
    fresh.files = index.files
    fresh.refresh()
    assert len(index.bundles) <= len(fresh.bundles) / UNDERSIZED + MOST_UNDERSIZED
    assert read / 365 < 0.05 * 365 * rows
