"""Queries, read as an index reads its series."""
