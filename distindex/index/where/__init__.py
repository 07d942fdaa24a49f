"""Filters, from what the user writes to the rows and shards that pass.

`parser` reads text and lists, and `expressions` reads Arrow expressions, into one syntax tree. `binder`
resolves that against an index's `columns` and their `domains`, and returns a `filter.Filter`. `evaluation`
applies a filter to rows, and to shards' statistics so that shards can be pruned. `wildcards` reads the
patterns of ``like``.
"""
