# forwarder to distindex.tables.dataset
# shared
# ruff: noqa
from distindex.tables.dataset import SetAside
from distindex.tables.dataset import _KEPT_TEXT_BYTES
from distindex.tables.dataset import _NO_COLUMNS
from distindex.tables.dataset import _OpenedFile
from distindex.tables.dataset import _open_files
from distindex.tables.dataset import _compatible_files
from distindex.tables.dataset import _check_required
from distindex.tables.dataset import _check_folders
