# forwarder to distindex.tables.formats.archives
# shared
# ruff: noqa
from distindex.tables.formats.archives import is_ucr
from distindex.tables.formats.archives import _begins_with_labels
from distindex.tables.formats.archives import _is_whole
from distindex.tables.formats.archives import without_padding
from distindex.tables.formats.archives import label_and_values
from distindex.tables.formats.archives import head_and_lines
from distindex.tables.formats.archives import read_ts
from distindex.tables.formats.archives import parse_values
