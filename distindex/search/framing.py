# forwarder to distindex.search.bases
# shared
# ruff: noqa
from distindex.search.bases import ShardFrame as Frame
from distindex.search.bases import unit_for
from distindex.search.bases import normalised_frame
from distindex.search.bases import sketch_origin
from distindex.search.bases import raw_frame
