"""Finding past runs of turning points that are like the latest, and what followed them."""
