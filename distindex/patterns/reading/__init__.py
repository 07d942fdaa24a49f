"""Users' files and feeds as checked prices and bars."""
