# forwarder to distindex.tables.lakes.arrow
# shared
# ruff: noqa
from distindex.tables.lakes.arrow import _column
from distindex.tables.lakes.arrow import _decoded
from distindex.tables.lakes.arrow import _is_whole
from distindex.tables.lakes.arrow import _plain_fragments
from distindex.tables.lakes.arrow import from_dataset
from distindex.tables.lakes.arrow import as_recorded
from distindex.tables.lakes.arrow import _snapshot
