# forwarder to distindex.tables.series.long
# shared
# ruff: noqa
from distindex.tables.series.long import usual_step
from distindex.tables.series.long import points_in
from distindex.tables.series.long import check_step
