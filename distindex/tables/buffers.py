# forwarder to distindex.arrays
# shared
# ruff: noqa
from distindex.arrays import (
    from_rows,
    list_parts,
    nulls,
    numpy_type,
    numbers,
    storage,
    strings,
    text,
    to_arrow,
    to_rows,
    with_nulls,
)
