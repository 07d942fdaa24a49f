# forwarder to distindex.tables.queries.reading
# shared
# ruff: noqa
from distindex.tables.queries import array_or_source
