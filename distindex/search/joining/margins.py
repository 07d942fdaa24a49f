# forwarder to distindex.search.margins
# shared
# ruff: noqa
from distindex.search.margins import LEVEL_ERROR
from distindex.search.margins import LEAST_ERROR
from distindex.search.margins import LARGEST_SQUARE as FARTHEST
from distindex.search.margins import LEAST_NORM
from distindex.search.margins import max_range_ratio as loudest
from distindex.search.margins import window_error
from distindex.search.margins import column_error
