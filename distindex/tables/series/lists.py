# forwarder to distindex.tables.series.blocks
# shared
# ruff: noqa
from distindex.tables.series.blocks import _from_lists
from distindex.tables.series.blocks import _from_channels
from distindex.tables.series.blocks import _regular_channels
from distindex.tables.series.blocks import _split_channels
from distindex.tables.series.blocks import _interleaved
