"""Looking after a stored index: history, restore, verify and vacuum."""
