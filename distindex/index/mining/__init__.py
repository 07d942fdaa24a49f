"""Mining a whole collection: its self-join, its motifs and its discords."""
