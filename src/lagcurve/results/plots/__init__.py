"""Matplotlib figures. They never touch pyplot's state, and names are never read as mathtext."""
