"""Long runs that can be stopped and run again: a batch of queries, and the nightly reindex."""
