"""Each bundle's column ranges, and which bundles a filter can skip or take whole because of them."""

import math
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import pyarrow as pa

_LONGEST_TEXT = 200


def _storage_type(kind: pa.DataType) -> pa.DataType | None:
    """The type as which JSON holds a column's values exactly, if there is one."""
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return pa.int64() if kind.bit_width == 64 else pa.int32()
    plain = (pa.bool_(), pa.float32(), pa.float64(), pa.string(), pa.large_string())
    return kind if pa.types.is_integer(kind) or kind in plain else None


def column_statistics(rows: pa.Table) -> dict[str, list[Any]]:
    """The least and greatest value of each column that has no null or NaN."""
    import pyarrow.compute as pc

    found = {}
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        kind = _storage_type(column.type)
        if kind is None or not len(column) or pc.any(pc.is_null(column, nan_is_null=True)).as_py():
            continue
        ends = list(pc.min_max(column.cast(kind)).as_py().values())
        if all(len(end) <= _LONGEST_TEXT if isinstance(end, str) else math.isfinite(end) for end in ends):
            found[name] = ends
    return found


class Ranges:
    """Lets Arrow reason about a filter from the ranges alone, as it does for the files of a dataset."""

    def __init__(self, statistics: list[dict[str, list[Any]]], schema: pa.Schema):
        import pyarrow.compute as pc
        import pyarrow.dataset as ds
        from pyarrow.fs import LocalFileSystem

        def guarantee(ranges: dict[str, list[Any]]) -> Any:
            terms = []
            for name, ends in ranges.items():
                kind, column = schema.field(name).type, pc.field(name)
                least, most = pa.array(ends, _storage_type(kind)).cast(kind)
                # Equality would stand for the value itself, and -0.0 equals 0.0 without being it.
                single = ends[0] == ends[1] and not pa.types.is_floating(kind)
                terms += [column == least] if single else [column >= least, column <= most]
            return reduce(and_, terms, pc.scalar(True))

        self._count = len(statistics)
        self._dataset = ds.FileSystemDataset.from_paths(  # the paths are only labels; nothing opens them
            [str(number) for number in range(self._count)],
            schema=schema,
            format=ds.IpcFileFormat(),
            filesystem=LocalFileSystem(),
            partitions=[guarantee(ranges) for ranges in statistics],
        )

    def may_pass(self, expression: Any) -> np.ndarray:
        """For each bundle, whether some row of it might pass."""
        possible = np.zeros(self._count, np.bool_)
        possible[[int(fragment.path) for fragment in self._dataset.get_fragments(expression)]] = True
        return possible

    def all_pass(self, expression: Any) -> np.ndarray:
        """For each bundle, whether every row of it is known to pass."""
        return ~self.may_pass(~expression | expression.is_null())
