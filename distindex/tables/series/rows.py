# forwarder to distindex.tables.series.blocks
# shared
# ruff: noqa
from distindex.tables.series.blocks import _row_series
from distindex.tables.series.blocks import _array_view
from distindex.tables.series.blocks import _omitted
from distindex.tables.series.blocks import _batch_of
from distindex.tables.series.blocks import _from_columns
