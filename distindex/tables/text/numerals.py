# forwarder to distindex.tables.formats.numerals
# shared
# ruff: noqa
from distindex.tables.formats.numerals import MISSING
from distindex.tables.formats.numerals import _SPACES
from distindex.tables.formats.numerals import _pattern
from distindex.tables.formats.numerals import PATTERNS
from distindex.tables.formats.numerals import _EITHER
from distindex.tables.formats.numerals import looks_like_number
from distindex.tables.formats.numerals import all_match
from distindex.tables.formats.numerals import try_cast
from distindex.tables.formats.numerals import exact_integers
from distindex.tables.formats.numerals import plain_numbers
from distindex.tables.formats.numerals import written_numbers
