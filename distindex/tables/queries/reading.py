# forwarder to distindex.tables.queries
# shared
# ruff: noqa
from distindex.tables.queries import _CHUNK_VALUES
from distindex.tables.queries import QueryTable
from distindex.tables.queries import open_queries
from distindex.tables.queries import _grouped
from distindex.tables.queries import _renamed
from distindex.tables.queries import _first_lengths
from distindex.tables.queries import _of_one_length
from distindex.tables.queries import _as_one_query
from distindex.tables.queries import read_queries
from distindex.tables.queries import array_or_source
from distindex.tables.queries import _is_bare
from distindex.tables.queries import _bare
from distindex.tables.queries import _is_record
from distindex.tables.queries import _from_series
