# forwarder to distindex.tables.schemas
# shared
# ruff: noqa
from distindex.tables.schemas import _TENSORS
from distindex.tables.schemas import _VECTOR_PARTS
from distindex.tables.schemas import _MOST_DENSE_VALUES
from distindex.tables.schemas import _MONTHS
from distindex.tables.schemas import _WEEKDAYS
from distindex.tables.schemas import _CLOCK_PERIODS
from distindex.tables.schemas import LogicalType
from distindex.tables.schemas import logical_type
from distindex.tables.schemas import _is_flat
from distindex.tables.schemas import _one_axis
from distindex.tables.schemas import _extension
from distindex.tables.schemas import _texts
from distindex.tables.schemas import _uuids
from distindex.tables.schemas import _intervals
from distindex.tables.schemas import _period_starts
from distindex.tables.schemas import _tensor
from distindex.tables.schemas import _dense
