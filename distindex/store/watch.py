# forwarder to distindex.store.cache
# shared
# ruff: noqa
from distindex.store.cache import MirrorWatch as Watch
