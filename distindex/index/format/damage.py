# forwarder to distindex.store.checksums
# shared
# ruff: noqa
from distindex.store.checksums import decoding, expect
