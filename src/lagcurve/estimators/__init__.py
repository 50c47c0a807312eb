"""Weights and the diagonal loop. Nothing here knows of files or clusters of machines."""
