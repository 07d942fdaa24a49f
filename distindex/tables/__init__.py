"""Users' files and frames as Arrow batches and as series."""

from distindex.tables.dataset import Dataset, open_dataset, read_table
from distindex.tables.files import SourceFile
from distindex.tables.pieces import Piece

__all__ = ["Dataset", "Piece", "SourceFile", "open_dataset", "read_table"]
