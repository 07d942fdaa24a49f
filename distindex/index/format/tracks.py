# forwarder to distindex.index.format.parts
# shared
# ruff: noqa
from distindex.index.format.parts import TRACK, track_of, tracks_of
