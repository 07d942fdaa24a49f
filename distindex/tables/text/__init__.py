"""Text files to typed tables. Imported only when a text file is read."""
