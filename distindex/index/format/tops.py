# forwarder to distindex.index.format.entries
# shared
# ruff: noqa
from distindex.index.format.entries import SYNOPSIS_ROW as ROW
from distindex.index.format.entries import SynopsisNode as TopNode
from distindex.index.format.entries import read_synopses as joined_tops
from distindex.index.format.entries import pack_synopsis as packed
from distindex.index.format.entries import unpack_synopsis as unpacked
