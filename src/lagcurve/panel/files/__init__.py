"""Files as people save them, read into one typed, lazy table."""
