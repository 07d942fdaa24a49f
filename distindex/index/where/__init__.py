"""Filters: their text form, their meaning, and the shards that they rule in or out."""
