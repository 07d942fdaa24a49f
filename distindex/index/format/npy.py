# forwarder to distindex.index.format.arrays
# shared
# ruff: noqa
from distindex.index.format.arrays import (
    HEADER,
    from_npy,
    from_npz,
    new_npy,
    npy_header,
    to_npy,
)
