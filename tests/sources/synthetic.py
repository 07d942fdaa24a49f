"""Claims with known errors."""

import numpy as np
import pyarrow as pa

from distindex import sources


def rank(claims, engine="local", **options):
    return sources.rank(claims, engine=engine, **options)


def noisy(errors, keys, seed=0):
    """A row for each source: uniform true values plus Gaussian noise of that source's error."""
    random = np.random.default_rng(seed)
    return random.uniform(0, 10, keys) + random.normal(size=(len(errors), keys)) * np.asarray(errors)[:, None]


def labelled(accuracies, keys, kinds=3, seed=0):
    """The true labels, from 0 up, and a row for each source with one of the others where it is wrong."""
    random = np.random.default_rng(seed)
    truth, shape = random.integers(kinds, size=keys), (len(accuracies), keys)
    is_right = random.random(shape) < np.asarray(accuracies)[:, None]
    return truth, np.where(is_right, truth, (truth + random.integers(1, kinds, shape)) % kinds).astype(float)


def in_words(claims):
    """Claims of `labelled`, with words that sort as its numbers do."""
    words = [f"kind {int(value):04}" for value in claims["value"].to_pylist()]
    return claims.set_column(claims.column_names.index("value"), "value", [words])


def table(matrix, **constants):
    """The claims of a matrix with a row for each source and NaN for no claim."""
    source, key = np.nonzero(~np.isnan(matrix))
    more = {name: pa.repeat(value, len(key)) for name, value in constants.items()}
    return pa.table({"source": source, "key": key, "value": matrix[source, key]} | more)


def periods(matrices, first=0, **constants):
    return pa.concat_tables(table(matrix, time=first + t, **constants) for t, matrix in enumerate(matrices))


def by_source(result, column="score"):
    result = result if isinstance(result, pa.Table) else result.to_arrow()
    return result.sort_by("source")[column].to_numpy()
