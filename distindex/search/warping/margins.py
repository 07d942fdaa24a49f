# forwarder to distindex.search.margins
# shared
# ruff: noqa
from distindex.search.margins import POINT_ERROR
from distindex.search.margins import STEP_ERROR
from distindex.search.margins import GRID_ERROR
from distindex.search.margins import POINT_CLAMP as FARTHEST
from distindex.search.margins import UNKNOWN_ERROR as UNKNOWN
from distindex.search.margins import RUNNING_ERROR
from distindex.search.margins import MAX_WINDOW_ERROR as MOST_BLUR
from distindex.search.margins import LEAST_ENERGY
from distindex.search.margins import sum_error
