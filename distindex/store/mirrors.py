# forwarder to distindex.store.cache
# shared
# ruff: noqa
from distindex.store.cache import REQUEST_BYTES
from distindex.store.cache import ROUND_BYTES
from distindex.store.cache import ROUND_REQUESTS
from distindex.store.cache import Mirror
from distindex.store.cache import PagedObject as Paged
from distindex.store.cache import Traffic
