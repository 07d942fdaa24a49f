"""A word where a bool is wanted, or a misspelt choice, is an error in the tools beside the index."""

from functools import partial

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex import InputError, patterns

CLAIMS = pa.table({"source": list("abc"), "key": [0] * 3, "value": [1.0, 2.0, 4.0]})
PRICES = pa.table({"time": range(30), "close": np.arange(1.0, 31)})
rank = partial(distindex.sources.rank, CLAIMS)
CALLS = {
    "rank": (rank, "labels robust revise agreement normalization scale solver engine progress read_options"),
    "labels": (partial(rank, labels=True), "agreement scale normalization"),
    "consensus": (lambda **given: rank().consensus(**given), "method"),
    "backtest": (partial(patterns.backtest, PRICES), "cross_symbol on_bad time_unit bar engine progress"),
    "bars": (partial(patterns.bars, PRICES, 5), "on_bad time_unit"),
    "monitor": (patterns.Monitor, "searching time_unit bar"),
    "transforms": (
        partial(distindex.compare_transforms, np.eye(8), sizes=2),
        "normalize strongest on_bad duplicates layout fill",
    ),
}


@pytest.mark.parametrize(
    ("name", "option"), [(name, each) for name in CALLS for each in CALLS[name][1].split()]
)
def test_an_unknown_value_is_refused_by_name(name, option):
    with pytest.raises(InputError, match=f"{option} must be .*'no'"):
        CALLS[name][0](**{option: "no"})
