# forwarder to distindex.tables.series.ragged
# shared
# ruff: noqa
from distindex.tables.series.ragged import grid_cells
from distindex.tables.series.ragged import to_grid
from distindex.tables.series.ragged import fill_missing
from distindex.tables.series.ragged import check_resampled
from distindex.tables.series.ragged import fill_missing as filled
