"""Made-up readings, and what an index holds of them."""

import ast
import re

import numpy as np
import pandas as pd


def walk(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count).cumsum().round(4)


def hourly(count, start="2026-02-02", **options):
    return pd.DataFrame(
        {"time": pd.date_range(start, periods=count, freq="h", **options), "value": walk(count)}
    )


def signals_of(index):
    """Each signal's values, by its id."""
    return {name: index.get(name).tolist() for name in index.signals()["id"].to_pylist()}


def only_signal(index):
    [values] = signals_of(index).values()
    return values


def advised(text, option):
    """The first value that a message advises for an option."""
    found = re.search(rf"""{option}=("[^"]*"|'[^']*'|\[.*?\]|True|False|[\d.]+)""", str(text))
    assert found, text
    return {option: ast.literal_eval(found[1])}
