# forwarder to distindex.search.windows
# shared
# ruff: noqa
from distindex.search.windows import STRETCH
from distindex.search.windows import whole_stretches
from distindex.search.windows import window_runs
from distindex.search.windows import count_windows
from distindex.search.windows import scattered_order
from distindex.search.windows import scattered
from distindex.search.windows import narrowed
