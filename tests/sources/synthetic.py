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
