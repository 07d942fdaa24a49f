"""Four series of twelve points in several layouts, and what the reader makes of a table."""

import re

import numpy as np
import pandas as pd
import pytest

from distindex.errors import InputError
from tests.tables.writing import block_of, series_of

X = np.random.default_rng(0).normal(size=(4, 12)).cumsum(axis=1).round(3)
ROWS = X.tolist()
NAMED = list(zip("abcd", ROWS, strict=True))
DAYS = pd.date_range("2024-01-01", periods=12)


def long(id="id", order="step", value="value", times=range(12)):
    frame = pd.DataFrame({id: np.repeat(list("abcd"), 12), order: list(times) * 4, value: X.ravel()})
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def wide(stem="t", **others):
    return pd.DataFrame(others | {f"{stem}{at}": X[:, at] for at in range(12)})


def values_of(data, **options):
    return [values for _, values in series_of(block_of(data, **options))]


def advice(data, pattern, **options):
    """What the refusal says in the pattern's group."""
    with pytest.raises(InputError) as raised:
        block_of(data, **options)
    found = re.search(pattern, str(raised.value))
    assert found, raised.value
    return found[1]
