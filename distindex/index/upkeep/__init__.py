"""Maintenance of a stored index: history, restore, verify and vacuum."""
