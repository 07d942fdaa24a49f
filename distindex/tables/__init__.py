"""Read users' files and frames as Arrow batches and as series.

`open_dataset` lists a source and unifies its files' schemas, `infer_layout` works out how its columns hold
series, and `read_series` reads those. `read_table` returns a source as it is.
"""

from distindex.tables.dataset import Dataset, Piece, open_dataset, read_table
from distindex.tables.files import SourceFile
from distindex.tables.inference import infer_layout
from distindex.tables.queries import read_queries
from distindex.tables.series.blocks import SeriesBlock, read_series
from distindex.tables.series.layout import Layout

__all__ = [
    "Dataset",
    "Layout",
    "Piece",
    "SeriesBlock",
    "SourceFile",
    "infer_layout",
    "open_dataset",
    "read_queries",
    "read_series",
    "read_table",
]
