# forwarder to distindex.index.format.parts
# shared
# ruff: noqa
from distindex.index.format.parts import Chains, Segments, links, signal_numbers
