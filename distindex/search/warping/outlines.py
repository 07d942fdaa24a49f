# forwarder to distindex.search.dtw.series
# shared
# ruff: noqa
from distindex.search.dtw.series import PaaSummary as Outline
from distindex.search.dtw.series import make_paa as make_outline
