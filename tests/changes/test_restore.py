"""A restore undoes appends and their keys, but gives out no number twice."""

from pathlib import Path

import pytest

import distindex
from tests import naive
from tests.maintenance.faults import rivalled

WALKS = naive.walks(20, 16)


def number_of_next(index):
    index.append(WALKS[-1])
    return index.knn(WALKS[-1], 1).ids[0]


def test_numbers_go_on_after_restores_and_a_vacuum(build):
    index = build(WALKS[:3])
    index.append(WALKS[3:5])
    index.restore(1)
    index.restore(1)
    index.erase()
    assert number_of_next(index) == 5


@pytest.mark.parametrize(("rows", "expected"), [(2, 5), (9, 9)])
def test_a_restore_counts_the_numbers_on_both_sides_of_an_overwrite(build, rows, expected):
    index = build(WALKS[:3])
    index.append(WALKS[3:5])
    distindex.build(WALKS[:rows], index.uri, mode="overwrite", engine="local")
    index.restore(1)
    assert number_of_next(index) == expected


def test_a_restore_counts_the_numbers_of_the_append_that_beat_it(build):
    index = build(WALKS[:3])
    with rivalled(index.uri, lambda: distindex.open(index.uri, engine="local").append(WALKS[3:5]), 2):
        index.restore(1)
    assert number_of_next(index) == 7


def test_a_restore_counts_the_numbers_before_a_damaged_version(build):
    index = build(WALKS[:3])
    index.append(WALKS[3:5])
    index.delete("id = 0")
    Path(index.uri, "versions/0000000003.json").write_bytes(b"harm")
    index.restore(1)
    assert number_of_next(index) == 5


def test_a_key_holds_exactly_while_its_append_is_in_the_index(build):
    index = build(WALKS[:3])
    index.append(WALKS[3:5], key="once")
    index.restore(1)
    assert [index.append(WALKS[3:5], key="once").added for _ in range(2)] == [2, 0]
    index = distindex.build(WALKS[:3], index.uri, mode="overwrite", engine="local")
    assert index.append(WALKS[3:5], key="once").added == 2
    index.restore(2)
    assert index.append(WALKS[3:5], key="once").added == 0
