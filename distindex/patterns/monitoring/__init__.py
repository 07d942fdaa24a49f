"""Following a live feed, with a state that survives a restart."""
