# forwarder to distindex.search.dtw.subsequences
# shared
# ruff: noqa
from distindex.search.dtw.subsequences import scan_subsequences as sweep_envelope
