"""The matrix profile: many windows' nearest neighbours, along the diagonals of the distance matrix."""
