# forwarder to distindex.tables.formats.dialect
# shared
# ruff: noqa
from distindex.tables.formats.dialect import PRICE_LEVELS
