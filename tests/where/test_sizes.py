"""Very long and very deep filters, and the digest that names a filter."""

import operator
import os
import subprocess
import sys
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from distindex.index.where.filter import ColumnTest
from tests.where.naive import Shards

SHARDS = Shards(pa.table({"id": range(100), "site": list("abcd") * 25}), 50)
ID = pc.field("id")


def any_of(form, count):
    ids = range(0, 2 * count, 2)
    if form == "text":
        return " or ".join(f"id = {one}" for one in ids)
    if form == "lists":
        return [[("id", "=", one)] for one in ids]
    return reduce(operator.or_, (one == ID for one in ids))


@pytest.mark.parametrize("form", ["text", "lists", "expression"])
def test_thousands_of_terms_become_one_test(form):
    checked = SHARDS.checked(any_of(form, 10_000))
    assert isinstance(checked.root, ColumnTest)
    assert checked.digest == SHARDS.checked([("id", "in", np.arange(0, 20_000, 2))]).digest


@pytest.mark.parametrize(("form", "count"), [("text", 10_001), ("lists", 10_001), ("expression", 50_000)])
def test_too_many_terms_are_refused_and_the_advised_list_works(form, count):
    with pytest.raises(distindex.LimitError, match=r"id in \("):
        SHARDS.checked(any_of(form, count))
    assert SHARDS.kept([("id", "in", range(0, 2 * count, 2))]) == list(range(0, 100, 2))


def test_pairs_are_answered_up_to_the_limit():
    pairs = [[("id", "=", one), ("site", "=", "a")] for one in range(1001)]
    assert SHARDS.kept(pairs[:1000]) == list(range(0, 100, 4))
    with pytest.raises(distindex.LimitError, match="2,000 separate tests"):
        SHARDS.checked(pairs)


def test_what_is_too_deep_or_too_much_for_arrow_is_refused():
    endless = []
    endless.append(endless)
    negated = reduce(lambda inner, _: ~inner, range(10_000), ID == 1)
    hidden = any_of("expression", 9000).is_valid()
    sums = reduce(operator.or_, (ID + one == 0 for one in range(2000)))
    for where in (endless, negated, hidden, sums, "not " * 10_000 + "id = 1"):
        with pytest.raises(distindex.LimitError):
            SHARDS.checked(where)


def test_a_digest_follows_the_meaning():
    same = [
        "site in (a, b) and id < 7",
        "id <= 6 and (SITE = b or site = 'a')",
        "not (id >= 6.5 or site not in (b, a))",
        [("id", "<", 7), ("site", "in", {"b", "a"})],
        pc.field("site").isin(["b", "a"]) & (ID < 7),
    ]
    others = ["site in (a, b) or id < 7", "site in (a, b) and id < 8", "site not in (a)", "site != a"]
    others += [ID + 1 > 1, ID + 1 > 2, ~(ID + 1 > 1), (ID + 1).isin([1, 2]), (ID + 1).isin([1, 3])]
    assert len({SHARDS.checked(where).digest for where in same}) == 1
    assert len({SHARDS.checked(where).digest for where in same + others}) == 1 + len(others)


def test_a_digest_is_the_same_in_every_process():
    script = (
        "import pyarrow.compute as pc, pyarrow as pa; from tests.where.naive import Shards;"
        "shards = Shards(pa.table({'id': ['a']})); names = set('abcdefgh');"
        "id = pc.field('id');"
        "forms = [('id', 'in', names)], id.isin(names), pc.utf8_lower(id).isin(names);"
        "print(*(shards.checked(where).digest for where in forms), ''.join(names))"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    )
    assert first[:3] == second[:3]
    assert first[3] != second[3]  # the set did come in two orders
