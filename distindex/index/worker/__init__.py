"""The shards' side of a query: what a thread or a Ray actor does with the shards that it holds."""
