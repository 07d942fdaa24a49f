# forwarder to distindex.tables.formats.memory
# shared
# ruff: noqa
from distindex.tables.formats.memory import from_pandas
from distindex.tables.formats.memory import from_xarray
from distindex.tables.formats.memory import _labels
