"""The steps of `distindex.watch`: read the saved patterns, find the new points, and recognise old events."""
