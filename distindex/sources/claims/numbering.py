"""Numbering the distinct rows of a table: sources, keys, periods and topics."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def _encode(column: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    encoded = pc.dictionary_encode(column)
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return encoded.indices.to_numpy(), encoded.dictionary


def number(table: pa.Table) -> tuple[np.ndarray, pa.Table]:
    """A number for each row, and the distinct rows in order of first appearance. No value may be null."""
    codes, distinct = _encode(table.column(0))
    columns = [distinct]
    for column in table.columns[1:]:
        more, values = _encode(column)
        codes, pairs = _encode(pa.array(codes.astype(np.int64) * len(values) + more))
        earlier, latest = np.divmod(pairs.to_numpy(), max(len(values), 1))
        columns = [*(known.take(earlier) for known in columns), values.take(latest)]
    return codes, pa.table(columns, names=table.column_names)


def sort_rows(table: pa.Table) -> tuple[np.ndarray, pa.Table]:
    """The place that each row takes when sorted, and the sorted table."""
    order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return places, table.take(order)


def runs(table: pa.Table, names: list[str]) -> np.ndarray:
    """The bounds of the runs of rows that agree in the named columns, from 0 to the number of rows."""
    if not names:
        return np.array([0, table.num_rows])
    codes, _ = number(table.select(names))
    return np.concatenate([[0], np.flatnonzero(np.diff(codes)) + 1, [len(codes)]])


class Register:
    """Lasting numbers for the distinct rows of a series of tables."""

    def __init__(self) -> None:
        self.rows: pa.Table | None = None

    def __len__(self) -> int:
        return 0 if self.rows is None else int(self.rows.num_rows)

    def add(self, tables: list[pa.Table]) -> list[np.ndarray]:
        """The numbers of each table's rows. A call costs as much as all known rows, so add in bulk."""
        known = len(self)
        codes, self.rows = number(pa.concat_tables(tables if self.rows is None else [self.rows, *tables]))
        return [part.copy() for part in np.split(codes[known:], np.cumsum([len(t) for t in tables])[:-1])]
