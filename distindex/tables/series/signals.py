# forwarder to distindex.tables.series.ragged
# shared
# ruff: noqa
from distindex.tables.series.ragged import LARGEST_VALUE
from distindex.tables.series.ragged import RaggedSeries
from distindex.tables.series.ragged import SeriesBatch
from distindex.tables.series.ragged import offsets_of
from distindex.tables.series.ragged import ranges
from distindex.tables.series.ragged import exceeds
from distindex.tables.series.ragged import values_and_nulls
from distindex.tables.series.ragged import side_by_side
from distindex.tables.series.ragged import in_any_channel
from distindex.tables.series.ragged import all_usable
from distindex.tables.series.ragged import unusable
from distindex.tables.series.ragged import RaggedSeries as Signals
