# forwarder to distindex.index.where.evaluation
# shared
# ruff: noqa
from distindex.index.where.evaluation import (
    _FEW_EDGES,
    _FEW_TESTS,
    _among_numbers,
    _Column,
    _joined,
    _Rows,
    _true,
    passing,
    passing_in_arrow,
    passing_windows,
)
