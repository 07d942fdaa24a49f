# forwarder to distindex.search.dtw.series
# shared
# ruff: noqa
from distindex.search.dtw.series import best_guess
from distindex.search.dtw.series import scan_series as sift
