# forwarder to distindex.tables.queries.reading
# shared
# ruff: noqa
from distindex.tables.queries import array_or_source
from distindex.tables.queries import _is_bare
from distindex.tables.queries import _bare
from distindex.tables.queries import _is_record
from distindex.tables.queries import _from_series
