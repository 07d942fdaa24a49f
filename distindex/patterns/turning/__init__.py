"""From bars to turning points."""
