"""Changing an index without its source: append, delete, compact and erase."""
