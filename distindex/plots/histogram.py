# forwarder to distindex.plots.search
# shared
# ruff: noqa
from distindex.plots.search import draw_histogram
