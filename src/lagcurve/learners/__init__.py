"""Cross-fitted regression on numeric blocks. Nothing here knows of time or policies."""
