"""Users' tables as numbered claims, arranged by key."""
