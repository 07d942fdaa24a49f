# forwarder to distindex.tables.formats.archives
# shared
# ruff: noqa
from distindex.tables.formats.archives import _ATTRIBUTE
from distindex.tables.formats.archives import _NUMERIC
from distindex.tables.formats.archives import _parts
from distindex.tables.formats.archives import _cells
from distindex.tables.formats.archives import _typed
from distindex.tables.formats.archives import read_arff
from distindex.tables.formats.archives import read_tsf
