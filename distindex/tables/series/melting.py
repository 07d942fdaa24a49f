# forwarder to distindex.tables.series.readings
# shared
# ruff: noqa
from distindex.tables.series.readings import _HEADER
from distindex.tables.series.readings import _VALUE
from distindex.tables.series.readings import _as_long
from distindex.tables.series.readings import _long_batches
from distindex.tables.series.readings import _reading_values
from distindex.tables.series.readings import _melt_columns
from distindex.tables.series.readings import _melt_array
