# forwarder to distindex.plots.search
# shared
# ruff: noqa
from distindex.plots.search import _LINKS
from distindex.plots.search import LEGEND
from distindex.plots.search import draw_overlay
from distindex.plots.search import draw_alignment
