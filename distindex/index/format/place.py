# forwarder to distindex.index.format.bundles
# shared
# ruff: noqa
from distindex.index.format.bundles import ShardLocation as Place
