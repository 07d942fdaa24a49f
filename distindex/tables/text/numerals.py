# forwarder to distindex.tables.formats.numerals
# shared
# ruff: noqa
from distindex.tables.formats.cells import MISSING
from distindex.arrays import try_cast
from distindex.tables.formats.cells import written_numbers
