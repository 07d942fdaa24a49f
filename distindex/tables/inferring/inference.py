# forwarder to distindex.tables.inference
# shared
# ruff: noqa
from distindex.tables.inference import T
from distindex.tables.inference import _PROBED_FILES
from distindex.tables.inference import _PROBED_ROWS
from distindex.tables.inference import _PROBED_READINGS
from distindex.tables.inference import infer_layout
from distindex.tables.inference import layout_from_roles
from distindex.tables.inference import _is_scalar
from distindex.tables.inference import _time_type
from distindex.tables.inference import _parse_fill
from distindex.tables.inference import _with_spans
from distindex.tables.inference import _usual_length
from distindex.tables.inference import _spread
from distindex.tables.inference import _head
from distindex.tables.inference import _list_lengths
from distindex.tables.inference import _long_lengths
