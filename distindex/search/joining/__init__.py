"""The nearest neighbours of many windows at once, found along the diagonals of their matrix of distances."""
