# forwarder to distindex.tables.series.ragged
# shared
# ruff: noqa
from distindex.tables.series.ragged import RaggedSeries
from distindex.arrays import offsets_of
from distindex.arrays import ranges
from distindex.tables.series.ragged import all_usable
from distindex.tables.series.ragged import unusable
from distindex.tables.series.ragged import RaggedSeries as Signals
