"""Long jobs that can be interrupted and run again: batch kNN, and the nightly reindex."""
