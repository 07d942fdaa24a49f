"""Working out how a table holds its series, and refusing it where that is not clear."""
