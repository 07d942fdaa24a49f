"""The index: planning and building shards, searching them, and keeping them up to date."""
