# forwarder to distindex.tables.series.ragged
# shared
# ruff: noqa
from distindex.tables.series.ragged import unpadded_lengths
from distindex.tables.series.ragged import without_padding
