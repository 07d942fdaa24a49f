"""The coordinator's side of a search: checking queries, calling the workers, and the results."""
