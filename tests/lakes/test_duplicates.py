"""Which of two readings of one time is kept: the log's last, or a column's, or else there is a warning."""

import numpy as np
import pyarrow as pa
import pytest

from distindex.tables.series.bad_rows import UNORDERED
from tests.lakes.test_commit_order import forget_history

POINTS = 40
NAMED = {"values": "value", "time": "time", "id": "id", "columns": []}
each_layout = pytest.mark.parametrize("options", [NAMED, NAMED | {"window": 4}], ids=["series", "signals"])


def readings(ids, times, updated_at, add=0.0):
    id_, time = (grid.ravel() for grid in np.meshgrid(ids, times, indexing="ij"))
    value = np.sin(time * (id_ + 1.0)) + add
    return pa.table({"id": id_, "time": time, "value": value, "updated_at": [updated_at] * len(time)})


def unordered(index, caplog):
    count = index.info()["left_out"].get(UNORDERED, 0)
    assert ("log cannot tell" in caplog.text) == bool(count)
    return count


@each_layout
@pytest.mark.parametrize(("add", "expected"), [(100, 3), (0, 0)], ids=["differing", "equal"])
def test_a_refresh_warns_when_a_compaction_has_mixed_differing_readings(
    delta, build, options, add, expected, caplog
):
    delta.create(readings(range(3), range(POINTS), 0))
    delta.append(readings([1], [0, 17, POINTS - 1], 1, add))
    index = build(delta.uri, duplicates="last", **options)
    assert unordered(index, caplog) == 0
    delta.compact()
    index.refresh()
    assert unordered(index, caplog) == expected


@each_layout
@pytest.mark.parametrize("keep", ["first", "last"])
def test_a_build_warns_when_the_log_has_forgotten(lake, build, options, keep, caplog):
    lake.create(readings(range(2), range(POINTS), 0))
    lake.append(readings([0], [0], 1, 100))
    lake.append(readings([1], [5], 2, 100))
    forget_history(lake)
    assert unordered(build(lake.source, duplicates=keep, **options), caplog) == 1


@pytest.mark.parametrize("window", [None, 4])
def test_the_warning_comes_back_from_ray(delta, build, window, ray_cluster, caplog):
    delta.create(readings(range(20), range(POINTS), 0))
    delta.append(readings(range(20), [3], 1, 100))
    delta.compact()
    index = build(delta.uri, duplicates="last", window=window, engine="ray", **NAMED)
    assert unordered(index, caplog) == 20


@each_layout
def test_a_column_says_which_is_newer_whatever_the_log_does(delta, build, options, caplog):
    delta.create(readings(range(3), range(POINTS), 5))
    index = build(delta.uri, duplicates={"last": "updated_at"}, **options)
    expected = np.sin(np.arange(POINTS) * 2.0)
    for times, updated_at in [([0], 7), ([POINTS - 1], 6), ([0, 17, POINTS - 1], 1), ([17, 18], 9)]:
        delta.append(readings([1], times, updated_at, updated_at))
        if updated_at > 5:
            expected[times] = np.sin(np.array(times) * 2.0) + updated_at
        index.refresh()
        np.testing.assert_array_equal(np.ravel(index.get(1)), expected)
    delta.compact()
    index.refresh()
    np.testing.assert_array_equal(np.ravel(index.get(1)), expected)
    assert unordered(index, caplog) == 0
    delta.append(pa.concat_tables([readings([1], [3], 9, add) for add in (1, 2)]))
    delta.compact()
    index.refresh()
    assert unordered(index, caplog) == 1
