"""The coordinator's side of a query: which shards to ask, and what to make of their answers."""
