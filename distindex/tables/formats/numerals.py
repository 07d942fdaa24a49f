# forwarder to distindex.tables.formats.cells
# shared
# ruff: noqa
from distindex.arrays import all_match, try_cast
from distindex.tables.formats.cells import MISSING
from distindex.tables.formats.cells import PATTERNS
from distindex.tables.formats.cells import looks_like_number
from distindex.tables.formats.cells import exact_integers
from distindex.tables.formats.cells import plain_numbers
from distindex.tables.formats.cells import written_numbers
