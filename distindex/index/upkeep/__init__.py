"""Maintenance of a stored index: history, verify and vacuum."""
