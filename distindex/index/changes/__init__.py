"""The operations that change an index without changing its source: append, delete, compact and erase."""
