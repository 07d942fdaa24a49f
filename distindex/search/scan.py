# forwarder to distindex.search.codes.cascade
# shared
# ruff: noqa
from distindex.search.codec import scan_shard
