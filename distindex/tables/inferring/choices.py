# forwarder to distindex.tables.inference.diagnostics
# shared
# ruff: noqa
from distindex.tables.inference.diagnostics import _UNCLEAR
from distindex.tables.inference.diagnostics import _MOST_CLASSES
from distindex.tables.inference.diagnostics import measurement_columns
from distindex.tables.inference.diagnostics import why_not_values
from distindex.tables.inference.diagnostics import ambiguous_layout
from distindex.tables.inference.diagnostics import _numeric_choices
