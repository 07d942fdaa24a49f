# forwarder to distindex.tables.series.long
# shared
# ruff: noqa
from distindex.tables.series.long import _PROBED_READINGS
from distindex.tables.series.long import _PROBED_FILES
from distindex.tables.series.long import _TOLERANCE
from distindex.tables.series.long import _OWN_STEP_COUNT
from distindex.tables.series.long import _STEP_ADVICE
from distindex.tables.series.long import _steps
from distindex.tables.series.long import _is_off_step
from distindex.tables.series.long import _format_step
from distindex.tables.series.long import usual_step
from distindex.tables.series.long import points_in
from distindex.tables.series.long import check_step
