# forwarder to distindex.plots.figure
# shared
# ruff: noqa
from distindex.plots.figure import _WIDTH as WIDTH
from distindex.plots.figure import _LEGEND_ROW
from distindex.plots.figure import _LEGEND_CHARACTERS
from distindex.plots.figure import _HANDLE_CHARACTERS
from distindex.plots.figure import _MOST_LEGEND_COLUMNS
from distindex.plots.figure import value_unit
from distindex.plots.figure import _legend_below as legend_below
from distindex.plots.figure import Panels
